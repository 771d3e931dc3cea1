"""The MCAP container. Its summary, chunks and indexes are all optional, so its records are walked."""

import io
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import BinaryIO

from torchioc.errors import import_extra
from torchioc.io.contents import check_size
from torchioc.io.formats.ros_messages import Connection, StoredMessage, unzstd

MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX = 3, 4, 5, 6, 7
_RECORD = struct.Struct("<BQ")  # the kind, and the size of what follows
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # the channel, and the time of receipt
_CHUNK_HEAD = struct.Struct("<Q8xQI")  # the first time, the unpacked size, and the checksum
_BLOCK_BYTES = 2**22  # of the messages outside chunks that are read at a time


@dataclass
class _Block:
    """A chunk, or neighbouring messages outside any chunk."""

    start: int
    stop: int
    time: int
    is_chunk: bool
    counts: Counter[int] = field(default_factory=Counter)  # of messages, by channel


class McapFile:
    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.schemas: dict[int, tuple[str, str, str]] = {0: ("", "", "")}  # name, language and text
        self.channels: dict[int, tuple[int, str, str]] = {}  # schema, topic and serialisation
        self.blocks: list[_Block] = []
        end = stream.seek(-len(MAGIC), io.SEEK_END)
        if stream.read() != MAGIC:
            raise ValueError("its end is missing")
        unpacked = 0
        for kind, start, stop in _records(stream, len(MAGIC), end):
            last = self.blocks[-1] if self.blocks else None
            if kind == _CHUNK:
                time, size, _ = _CHUNK_HEAD.unpack(stream.read(_CHUNK_HEAD.size))
                check_size(unpacked := unpacked + size)
                self.blocks.append(_Block(start, stop, time, True))
            elif kind == _MESSAGE:
                channel, time = _MESSAGE_HEAD.unpack(stream.read(_MESSAGE_HEAD.size))
                if not last or last.is_chunk or stop - last.start > _BLOCK_BYTES:
                    self.blocks.append(last := _Block(start, stop, time, False))
                last.stop = stop
                last.counts[channel] += 1
            elif kind == _MESSAGE_INDEX and last:
                channel, size = struct.unpack("<HI", stream.read(6))
                last.counts[channel] += size // 16
            else:
                self._define(kind, stream)
        for block in self.blocks:
            if not block.counts or not all(self._is_defined(channel) for channel in block.counts):
                block.counts = Counter(channel for channel, _, _ in self._messages_in(block))
        counts = sum((block.counts for block in self.blocks), Counter())
        self.connections = [
            Connection(channel, topic, *self.schemas[schema], serialisation, counts[channel])
            for channel, (schema, topic, serialisation) in self.channels.items()
        ]

    def messages(self, connections: list[Connection]) -> Iterator[StoredMessage]:
        wanted = {connection.id: connection for connection in connections}
        for block in sorted(self.blocks, key=lambda block: block.time):
            if wanted.keys() & block.counts.keys():
                found = []
                # The caller counts what is lost, and the blocks after a damaged one are still good.
                with suppress(ValueError, struct.error):
                    for channel, time, data in self._messages_in(block):
                        found += [(wanted[channel], time, data)] if channel in wanted else []
                yield from sorted(found, key=lambda message: message[1])

    def _is_defined(self, channel: int) -> bool:
        return channel in self.channels and self.channels[channel][0] in self.schemas

    def _define(self, kind: int, stream: BinaryIO) -> None:
        if kind == _SCHEMA:
            (schema,) = struct.unpack("<H", stream.read(2))
            self.schemas[schema] = _text(stream), _text(stream), _text(stream)
        elif kind == _CHANNEL:
            channel, schema = struct.unpack("<HH", stream.read(4))
            self.channels[channel] = schema, _text(stream), _text(stream)

    def _messages_in(self, block: _Block) -> Iterator[tuple[int, int, bytes]]:
        self.stream.seek(block.start)
        data = self.stream.read(block.stop - block.start)
        records = io.BytesIO(data := _unchunked(data) if block.is_chunk else data)
        for kind, _, stop in _records(records, 0, len(data)):
            if kind == _MESSAGE:
                channel, time = _MESSAGE_HEAD.unpack(records.read(_MESSAGE_HEAD.size))
                yield channel, time, data[records.tell() : stop]
            else:
                self._define(kind, records)


def _records(stream: BinaryIO, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Each record's kind, start and stop, with `stream` at its contents."""
    while start < end:
        stream.seek(start)
        kind, size = _RECORD.unpack(stream.read(_RECORD.size))
        stop = start + _RECORD.size + size
        if not kind or stop > end:
            raise ValueError(f"no valid record starts at byte {start}")
        yield kind, start, stop
        start = stop


def _text(stream: BinaryIO) -> str:
    check_size(size := int.from_bytes(stream.read(4), "little"))
    return stream.read(size).decode(errors="replace")


def _unchunked(record: bytes) -> bytes:
    stream = io.BytesIO(record)
    _, size, checksum = _CHUNK_HEAD.unpack_from(stream.read(_RECORD.size + _CHUNK_HEAD.size), _RECORD.size)
    compression = _text(stream)
    data = stream.read(min(int.from_bytes(stream.read(8), "little"), len(record)))
    if compression == "zstd":
        data = b"".join(unzstd(io.BytesIO(data)))
    elif compression == "lz4":
        data = import_extra("lz4.frame", "robots").LZ4FrameDecompressor().decompress(data, max_length=size)
    if len(data) != size or checksum not in (0, zlib.crc32(data)):
        raise ValueError("a chunk does not match its size or checksum")
    return data
