"""A stored ROS message, and how its bytes are unpacked and decoded."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from torchioc.errors import import_extra
from torchioc.io.contents import check_size

ZSTD = b"\x28\xb5\x2f\xfd"


class Connection(NamedTuple):
    """One publisher's messages on a topic, in any storage."""

    id: int
    topic: str
    kind: str  # such as sensor_msgs/msg/JointState
    language: str  # of the definition: ros1msg, ros2msg, ros2idl, or one that is not understood
    definition: str
    serialisation: str  # cdr, ros1, or one that is not understood
    messages: int


StoredMessage = tuple[Connection, int, bytes]  # with its time of receipt, in ns


def unzstd(stream: BinaryIO) -> Iterator[bytes]:
    """In pieces, so that the size limit stops it before the memory or the disk is taken."""
    size = 0
    with import_extra("backports.zstd", "robots").open(stream) as file:
        while piece := file.read(2**20):
            check_size(size := size + len(piece))
            yield piece


def decoder(connection: Connection, folder: Path) -> Callable[[bytes], Any]:
    """Each definition gets a store of its own, since one bag may hold two versions of a type."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    if connection.serialisation not in ("cdr", "ros1"):
        raise LookupError(f"it is stored as {connection.serialisation!r}, and not as a ROS message.")
    kind, text = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", connection.kind), connection.definition
    types: dict[str, Any] = {}
    if text and connection.language.endswith("idl"):
        for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", text)):
            types |= get_types_from_idl(part)
    elif text and connection.language.endswith("msg"):
        types |= get_types_from_msg(text, kind)
    else:
        # Recorders store the definitions from Iron on, and only those that they can find.
        types |= get_typestore(Stores.ROS2_HUMBLE).fielddefs
        for file in folder.glob("*/msg/*.msg"):
            types |= get_types_from_msg(file.read_text("utf-8"), f"{file.parts[-3]}/msg/{file.stem}")
        if kind not in types:
            raise LookupError(
                f"the bag does not define its type. Copy the definition to {folder / kind}.msg."
            )
    store = get_typestore(Stores.EMPTY)
    store.register(types)
    return partial(
        store.deserialize_cdr if connection.serialisation == "cdr" else store.deserialize_ros1, typename=kind
    )
