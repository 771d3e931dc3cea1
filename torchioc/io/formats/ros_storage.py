"""Opening the files that ROS stores its messages in: a ROS 1 bag, MCAP or SQLite, packed or not."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchioc.errors import DataError
from torchioc.io.contents import brief, check_size, natural_order
from torchioc.io.formats.mcap import MAGIC, McapFile
from torchioc.io.formats.ros_messages import ZSTD, Connection, StoredMessage, unzstd

_ROS1, _MCAP, _SQLITE = BAG_SIGNATURES = (b"#ROSBAG V", MAGIC, b"SQLite format 3\0")
_REPAIRS = {_ROS1: "rosbag reindex", _MCAP: "mcap recover", _SQLITE: "sqlite3's .recover"}
BAG_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")


class UnopenedError(DataError):
    """One file of a bag is damaged. Those before it are still worth reading."""


def storage_files(folder: Path) -> list[Path]:
    """The files of a ROS 2 bag. Its metadata.yaml is not needed, and a crashed recorder writes none."""
    return sorted((path for path in folder.glob("*") if path.name.endswith(BAG_ENDINGS)), key=natural_order)


def open_storage(path: Path, open_files: ExitStack) -> "McapFile | _SqliteFile | _Ros1File":
    """A reader with `connections`, and `messages(connections)` in the order of their receipt."""
    check_size(path.stat().st_size)
    stream = open_files.enter_context(path.open("rb"))
    head = stream.peek(len(_SQLITE))
    if head.startswith(ZSTD):
        unpacked = Path(open_files.enter_context(TemporaryDirectory()), path.stem)
        with unpacked.open("wb") as copy:
            copy.writelines(unzstd(stream))
        return open_storage(unpacked, open_files)
    kind = next((signature for signature in BAG_SIGNATURES if head.startswith(signature)), None)
    if kind is None:
        raise UnopenedError("It is empty or damaged. Copy it again.")
    try:
        return (
            McapFile(stream)
            if kind == _MCAP
            else (_Ros1File if kind == _ROS1 else _SqliteFile)(path, open_files)
        )
    except DataError:
        raise
    except Exception as error:
        raise UnopenedError(
            f"It cannot be opened as a ROS bag ({brief(error)}). It may be damaged, cut short, or hold other "
            f"data than ROS messages. Copy it again, or repair it with {_REPAIRS[kind]}."
        ) from error


class _SqliteFile:
    def __init__(self, path: Path, open_files: ExitStack) -> None:
        address = f"{path.resolve().as_uri()}?immutable=1"
        self.query = open_files.enter_context(closing(sqlite3.connect(address, uri=True))).execute
        defined = self.query("SELECT 1 FROM sqlite_master WHERE name = 'message_definitions'").fetchone()
        texts = "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
        definitions = {kind: rest for kind, *rest in (self.query(texts) if defined else [])}
        counts = dict(self.query("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
        self.connections = [
            Connection._make([key, topic, kind, *definitions.get(kind, ["", ""]), form, counts.get(key, 0)])
            for key, topic, kind, form in self.query(
                "SELECT id, name, type, serialization_format FROM topics"
            )
        ]

    def messages(self, connections: list[Connection]) -> Iterator[StoredMessage]:
        wanted = {connection.id: connection for connection in connections}
        marks = ", ".join("?" * len(wanted))
        query = (
            f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({marks}) ORDER BY timestamp"
        )
        return ((wanted[key], time, data) for key, time, data in self.query(query, list(wanted)))


class _Ros1File:
    """Holds the index of one chunk at a time. That of all may be larger than the bag itself."""

    def __init__(self, path: Path, open_files: ExitStack) -> None:
        from rosbags.rosbag1.reader import Header, Reader

        reader: Any = Reader(path)
        # Opening would read every chunk's index. That is left to `messages`.
        self.reader, self.read_index = reader, reader.read_index_data
        reader.read_index_data = lambda position, indexes: None
        open_files.enter_context(self.reader)
        counts = sum((Counter(chunk.connection_counts) for chunk in self.reader.chunk_infos), Counter())
        self.connections = [
            Connection(c.id, c.topic, c.msgtype, "ros1msg", c.msgdef.data, "ros1", counts[c.id])
            for c in self.reader.connections
        ]
        unpacked = 0
        for position in self.reader.chunks:
            self.reader.bio.seek(position)
            check_size(unpacked := unpacked + Header.read(self.reader.bio).get_uint32("size"))

    def messages(self, connections: list[Connection]) -> Iterator[StoredMessage]:
        reader, wanted = self.reader, {connection.id: connection for connection in connections}
        for info in sorted(reader.chunk_infos, key=lambda info: info.start_time):
            if present := [
                c for c in reader.connections if c.id in wanted and c.id in info.connection_counts
            ]:
                chunk, indexes = reader.chunks[info.pos], defaultdict[int, Any](list)
                reader.bio.seek(chunk.datapos + chunk.datasize)
                for _ in info.connection_counts:
                    self.read_index(info.pos, indexes)
                reader.indexes = {c.id: sorted(indexes[c.id]) for c in present}
                yield from ((wanted[c.id], time, data) for c, time, data in reader.messages(present))
