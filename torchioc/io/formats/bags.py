"""ROS 1 bags, and ROS 2 bags in MCAP or SQLite. Only the selected signals are kept."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.contents import Contents, LogFile, Pick, Variable, brief, counted
from torchioc.io.formats.ros_clocks import topic_clocks
from torchioc.io.formats.ros_messages import ZSTD, Connection, StoredMessage, decoder, unzstd
from torchioc.io.formats.ros_storage import UnopenedError, open_storage, storage_files
from torchioc.io.formats.ros_topics import Topic

_SLOW_BYTES = 2**26  # a bag of this size takes seconds, and so shows its progress


def read_bag(file: LogFile) -> Contents:
    import_extra("rosbags", "robots")
    return _Bag(file).contents


class _Bag:
    def __init__(self, log: LogFile) -> None:
        self.path, self.notes = log.path, log.notes
        files = storage_files(log.path) if log.path.is_dir() else [log.path]
        self.size = sum(file.stat().st_size for file in files)
        self.log_time = Variable("log_time", np.zeros(2), listed=False)
        self.contents = Contents([self.log_time], fetch=self.fetch)
        self.readers = []
        for file in files:
            try:
                self.readers.append(open_storage(file, log.closing))
            except UnopenedError as error:
                if not self.readers:
                    raise
                self.notes.append(f"Left out {file.name}: {error}")
            if (journal := file.with_name(f"{file.name}-wal")).is_file() and journal.stat().st_size:
                self.notes.append(
                    f"Left out the messages in {journal.name}. Opening the bag with sqlite3 adds them."
                )
        self.decoders: dict[Connection, Callable[[bytes], Any]] = {}
        self.topics: dict[Variable, Topic] = {}
        connections = [c for reader in self.readers for c in reader.connections if c.messages]
        for name in sorted({connection.topic for connection in connections}):
            topic = Topic(name, sum(c.messages for c in connections if c.topic == name))
            try:
                variables = topic.survey(self._decoded(self._stored({name})), self.contents.hints)
            except DataError:
                raise
            except Exception as error:
                self.contents.hints.append(f"{name} cannot be decoded: {_cause(error)}")
                continue
            self.topics |= dict.fromkeys(variables, topic)
            self.contents.variables += variables
        if not self.topics and not self.contents.hints:
            raise DataError("It holds no messages, and may be damaged. Copy or record it again.")

    def fetch(self, picks: list[Pick]) -> dict[Pick, list[Pick]]:
        chosen = {pick: self.topics[pick.variable] for pick in picks if pick.variable is not self.log_time}
        topics = {topic.name: topic for topic in chosen.values()}
        series = {pick: topic.subscribe(pick) for pick, topic in chosen.items()}
        self._stream(topics)
        for topic in topics.values():
            if not topic.received:
                raise DataError(f"No message of {topic.name} was read.")
        by_log_time = Pick(self.log_time) in picks
        clocks = topic_clocks(list(topics.values()), by_log_time, self.notes)
        found: dict[Pick, list[Pick]] = {Pick(self.log_time): []}
        for pick, topic in chosen.items():
            found[pick] = [Pick(one.variable(topic.name, clocks[topic.name])) for one in series[pick]]
        for topic in topics.values():
            topic.series.clear()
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
            # A batch job's log keeps each redraw.
            mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 5,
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
        lost = total - sum(len(topic.received) for topic in topics.values())
        if damaged or lost > 0:
            cause = f" ({brief(damaged[0])})" if damaged else ""
            self.notes.append(f"The bag is damaged{cause}. Lost {counted(lost, 'message')} of {total}.")

    def _stored(self, topics: set[str]) -> Iterator[StoredMessage]:
        for reader in self.readers:
            if connections := [c for c in reader.connections if c.topic in topics]:
                for connection, received, data in reader.messages(connections):
                    yield (
                        connection,
                        received,
                        b"".join(unzstd(io.BytesIO(data))) if data[:4] == ZSTD else data,
                    )

    def _decoded(
        self, stored: Iterable[StoredMessage], damaged: list[Exception] | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        """Each message's topic, time of receipt and contents. With `damaged`, errors go there."""
        for connection, received, data in stored:
            try:
                if connection not in self.decoders:
                    self.decoders[connection] = decoder(
                        connection, self.path if self.path.is_dir() else self.path.parent
                    )
                message = self.decoders[connection](data)
            except Exception as error:
                if damaged is None:
                    raise
                damaged[:] = damaged or [error]
            else:
                yield connection.topic, received, message


def _cause(error: Exception) -> str:
    return str(error) if type(error) is LookupError else f"the bag may be damaged ({brief(error)})."
