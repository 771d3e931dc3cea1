"""Opening the files that ROS stores its messages in: a ROS 1 bag, MCAP or SQLite, plain or packed."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

from torchioc.errors import DataError, import_extra
from torchioc.io.contents import brief, check_size, natural_order

_ROS1, _MCAP, _SQLITE = BAG_SIGNATURES = (b"#ROSBAG V", b"\x89MCAP0\r\n", b"SQLite format 3\0")
_REPAIRS = {_ROS1: "rosbag reindex", _MCAP: "mcap recover", _SQLITE: "sqlite3's .recover"}
_ZSTD = b"\x28\xb5\x2f\xfd"
BAG_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")


class UnopenedError(DataError):
    """One file of a bag is damaged. Those before it are still worth reading."""


def storage_files(folder: Path) -> list[Path]:
    """The files of a ROS 2 bag. Its metadata.yaml is not needed, and a crashed recorder writes none."""
    return sorted((path for path in folder.glob("*") if path.name.endswith(BAG_ENDINGS)), key=natural_order)


def open_storage(path: Path, open_files: ExitStack) -> Any:
    """A rosbags reader, with `connections` and `messages(connections)`."""
    from rosbags.rosbag2.storage_mcap import McapReader
    from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

    check_size(path.stat().st_size)
    with path.open("rb") as stream:
        head = stream.read(len(_SQLITE))
        if head.startswith(_ZSTD):
            stream.seek(0)
            plain = Path(open_files.enter_context(TemporaryDirectory()), path.stem)
            with plain.open("wb") as copy:
                copy.writelines(_unpacked(stream))
            return open_storage(plain, open_files)
    kind = next((signature for signature in BAG_SIGNATURES if head.startswith(signature)), None)
    if kind is None:
        raise UnopenedError("It is empty or damaged. Copy it again.")
    uri = Path(quote(path.as_posix(), safe="/:"))
    reader = (
        Sqlite3Reader(uri) if kind == _SQLITE else McapReader(path) if kind == _MCAP else _ros1_reader(path)
    )
    try:
        reader.open()
    except Exception as error:
        raise UnopenedError(
            f"It cannot be opened as a ROS bag ({brief(error)}). It may be damaged, cut short, or hold other "
            f"data than ROS messages. Copy it again, or repair it with {_REPAIRS[kind]}."
        ) from error
    open_files.callback(reader.close)
    if isinstance(reader, McapReader):
        check_size(sum(chunk.uncompressed_size for chunk in reader.chunks))
        if not any(chunk.channel_count for chunk in reader.chunks):
            reader.chunks.clear()  # rosbags then scans the file, and does not take it for empty
    elif not isinstance(reader, Sqlite3Reader):
        check_size(reader.unpacked_size())
    return reader


def unpacked_message(data: bytes) -> bytes:
    return b"".join(_unpacked(io.BytesIO(data))) if data[:4] == _ZSTD else data


def _unpacked(stream: Any) -> Iterator[bytes]:
    """In pieces, so that the size limit stops it before the memory or the disk is taken."""
    size = 0
    with import_extra("backports.zstd", "robots").open(stream) as file:
        while piece := file.read(2**20):
            check_size(size := size + len(piece))
            yield piece


def _ros1_reader(path: Path) -> Any:
    from rosbags.rosbag1.reader import Header, Reader

    class ChunkReader(Reader):
        """Holds the index of one chunk at a time. That of all may be larger than the bag itself."""

        bio: Any

        def read_index_data(self, pos: int, indexes: Any) -> None:
            """Left to `messages`."""

        def open(self) -> None:
            super().open()
            counts: Counter[int] = Counter()
            for chunk in self.chunk_infos:
                counts.update(chunk.connection_counts)
            self.connections = [c._replace(msgcount=counts[c.id]) for c in self.connections]

        def unpacked_size(self) -> int:
            total = 0
            for position in self.chunks:
                self.bio.seek(position)
                total += Header.read(self.bio).get_uint32("size")
            return total

        def messages(self, connections: Any = (), start: Any = None, stop: Any = None) -> Any:
            for info in sorted(self.chunk_infos, key=lambda info: info.start_time):
                if present := [c for c in connections if c.id in info.connection_counts]:
                    chunk, indexes = self.chunks[info.pos], defaultdict[int, Any](list)
                    self.bio.seek(chunk.datapos + chunk.datasize)
                    for _ in info.connection_counts:
                        super().read_index_data(info.pos, indexes)
                    self.indexes = {c.id: sorted(indexes[c.id]) for c in present}
                    yield from super().messages(present)

    return ChunkReader(path)
