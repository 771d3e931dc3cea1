"""ROS 1 bags, and ROS 2 bags in MCAP or SQLite, through rosbags. Only the selected signals are kept."""

import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.contents import Contents, Pick, Variable, brief, check_size, counted, natural_order
from torchioc.io.formats.ros_clocks import topic_clocks
from torchioc.io.formats.ros_topics import Topic

_ROS1, _MCAP, _SQLITE = BAG_SIGNATURES = (b"#ROSBAG V", b"\x89MCAP0\r\n", b"SQLite format 3\0")
_REPAIRS = {_ROS1: "rosbag reindex", _MCAP: "mcap recover", _SQLITE: "sqlite3's .recover"}
_ZSTD = b"\x28\xb5\x2f\xfd"
_SLOW_BYTES = 2**26  # a bag of this size takes seconds, and so shows its progress


def storage_files(folder: Path) -> list[Path]:
    """The files of a ROS 2 bag. Its metadata.yaml is not needed, and a crashed recorder writes none."""
    endings = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
    return sorted((path for path in folder.glob("*") if path.name.endswith(endings)), key=natural_order)


def read_bag(path: Path, open_files: ExitStack) -> Contents:
    import_extra("rosbags", "robots")
    return _Bag(path, open_files).contents


class _Bag:
    def __init__(self, path: Path, open_files: ExitStack) -> None:
        self.path = path
        files = storage_files(path) if path.is_dir() else [path]
        self.size = sum(file.stat().st_size for file in files)
        self.log_time = Variable("log_time", np.zeros(2), listed=False)
        self.contents = Contents([self.log_time], fetch=self.fetch)
        self.readers = []
        for file in files:
            try:
                self.readers.append(_opened(file, open_files))
            except _Unopened as error:
                if not self.readers:
                    raise
                self.contents.notes.append(f"Left out {file.name}: {error}")
        self.decoders: dict[tuple[str, str], Callable[[bytes], Any]] = {}
        self.topics: dict[Variable, Topic] = {}
        connections = [c for reader in self.readers for c in reader.connections if c.msgcount]
        for name in sorted({connection.topic for connection in connections}):
            topic = Topic(name, sum(c.msgcount for c in connections if c.topic == name))
            try:
                variables = topic.survey(self._decoded(self._stored({name})), self.contents.hints)
            except DataError:
                raise
            except Exception as error:
                self.contents.hints.append(f"{name} cannot be decoded: {_cause(error)}")
                continue
            self.topics |= dict.fromkeys(variables, topic)
            self.contents.variables += variables

    def fetch(self, picks: list[Pick]) -> dict[Pick, list[Pick]]:
        chosen = {pick: self.topics[pick.variable] for pick in picks if pick.variable is not self.log_time}
        topics = {topic.name: topic for topic in chosen.values()}
        series = {pick: topic.subscribe(pick) for pick, topic in chosen.items()}
        self._stream(topics)
        for topic in topics.values():
            if not topic.received:
                raise DataError(" ".join([f"No message of {topic.name} was read.", *self.contents.notes]))
        by_log_time = Pick(self.log_time) in picks
        clocks = topic_clocks(list(topics.values()), by_log_time, self.contents.notes)
        found: dict[Pick, list[Pick]] = {Pick(self.log_time): []}
        for pick, topic in chosen.items():
            found[pick] = [Pick(one.variable(topic.name, clocks[topic.name])) for one in series[pick]]
        return found

    def _stream(self, topics: dict[str, Topic]) -> None:
        from tqdm.auto import tqdm

        total = sum(topic.count for topic in topics.values())
        messages = tqdm(
            self._stored(set(topics)),
            desc=f"Reading {self.path.name}",
            total=total,
            unit=" messages",
            leave=False,
            disable=self.size < _SLOW_BYTES,
            mininterval=0.1
            if sys.stderr and sys.stderr.isatty()
            else 5,  # a batch job's log keeps each redraw
        )
        damaged: list[Exception] = []
        try:
            with messages:
                for name, received, message in self._decoded(messages, damaged):
                    topics[name].record(received, message)
        except DataError:
            raise
        except Exception as error:
            damaged.append(error)
        if damaged:
            lost = counted(total - sum(len(topic.received) for topic in topics.values()), "message")
            self.contents.notes.append(f"The bag is damaged ({brief(damaged[0])}). Lost {lost} of {total}.")

    def _stored(self, topics: set[str]) -> Iterator[tuple[Any, int, bytes]]:
        for reader in self.readers:
            if connections := [c for c in reader.connections if c.topic in topics]:
                unpacked = 0
                for connection, received, data in reader.messages(connections):
                    if data[:4] == _ZSTD:
                        data = b"".join(_unpacked(io.BytesIO(data)))
                    check_size(unpacked := unpacked + len(data))
                    yield connection, received, data

    def _decoded(
        self, stored: Iterable[tuple[Any, int, bytes]], damaged: list[Exception] | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        """Each message's topic, time of receipt and contents. With `damaged`, errors go there."""
        for connection, received, data in stored:
            key = connection.msgtype, connection.msgdef.data
            if key not in self.decoders:
                self.decoders[key] = _decoder(
                    connection, self.path if self.path.is_dir() else self.path.parent
                )
            try:
                message = self.decoders[key](data)
            except Exception as error:
                if damaged is None:
                    raise
                damaged[:] = damaged or [error]
            else:
                yield connection.topic, received, message


class _Unopened(DataError):
    pass


def _opened(path: Path, open_files: ExitStack) -> Any:
    from rosbags.rosbag1 import Reader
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
            return _opened(plain, open_files)
    kind = next((signature for signature in BAG_SIGNATURES if head.startswith(signature)), None)
    if kind is None:
        raise _Unopened("It is empty or damaged. Copy it again.")
    # SQLite takes the path as a URI.
    sqlite = Path(quote(path.as_posix(), safe="/:"))
    reader: Any = (
        Sqlite3Reader(sqlite) if kind == _SQLITE else McapReader(path) if kind == _MCAP else Reader(path)
    )
    try:
        reader.open()
    except Exception as error:
        raise _Unopened(
            f"It cannot be opened as a ROS bag, and may be damaged or cut short ({brief(error)}). "
            f"Copy it again, or repair it with {_REPAIRS[kind]}."
        ) from error
    open_files.callback(reader.close)
    if kind == _MCAP:
        check_size(sum(chunk.uncompressed_size for chunk in reader.chunks))
    return reader


def _unpacked(stream: Any) -> Iterator[bytes]:
    """In pieces, so that the size limit stops it before the memory or the disk is taken."""
    size = 0
    with import_extra("backports.zstd", "robots").open(stream) as file:
        while piece := file.read(2**20):
            check_size(size := size + len(piece))
            yield piece


def _decoder(connection: Any, folder: Path) -> Callable[[bytes], Any]:
    """Each definition gets a store of its own, since one bag may hold two versions of a type."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    kind, text = connection.msgtype, connection.msgdef.data
    types: dict[str, Any] = {}
    if not text:
        # Recorders store the definitions from Iron on, so a bag without them is Humble's or older.
        types |= get_typestore(Stores.ROS2_HUMBLE).fielddefs
        for file in folder.glob("*/msg/*.msg"):
            types |= get_types_from_msg(file.read_text("utf-8"), f"{file.parts[-3]}/msg/{file.stem}")
        if kind not in types:
            raise LookupError(
                f"the bag does not define its type. Copy the definition to {folder / kind}.msg."
            )
    elif connection.msgdef.format.name == "IDL":
        for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", text)):
            types |= get_types_from_idl(part)
    else:
        types |= get_types_from_msg(text, kind)
    store = get_typestore(Stores.EMPTY)
    store.register(types)
    is_ros2 = hasattr(connection.ext, "serialization_format")
    return partial(store.deserialize_cdr if is_ros2 else store.deserialize_ros1, typename=kind)


def _cause(error: Exception) -> str:
    return str(error) if type(error) is LookupError else f"the bag may be damaged ({brief(error)})."
