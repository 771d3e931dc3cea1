"""OpenSim's motion (.mot) and storage (.sto) files: a header up to `endheader`, and then a table."""

import re

from torchioc.io.clocks import is_time_name
from torchioc.io.contents import HEADER_DEGREES, HEADER_SI, Contents
from torchioc.io.formats.delimited import read_delimited

END_OF_HEADER = re.compile(rb"(?im)^[ \t]*endheader\b.*")
_IN_DEGREES = re.compile(rb"(?im)^\s*(inDegrees\s*=\s*(yes|true)|Angles are in degrees)")
# Only the model knows which coordinates rotate, so the others are told by the words of OpenSim's own models.
_NO_COORDINATE = re.compile(
    r"moments?|forces?|torques?|reserve|residual|activation|excitation|length|power|beta|"
    r"t[xyz123]|trans\w*|slid\w*"
)
_POSITION = re.compile(r"[pv]?[xyz]|pos(ition)?|height|disp\w*")
_ROTATION = re.compile(r"angle|rot\w*|flex\w*|tilt|[or][xyz]")


def read_opensim(text: bytes, decimal: str | None, notes: list[str]) -> Contents:
    header, table = END_OF_HEADER.split(text, maxsplit=1)
    # Empty lines in the header's place keep the numbers of the rows.
    contents = read_delimited(b"\n" * header.count(b"\n") + table, decimal, notes)
    if _IN_DEGREES.search(header):
        for variable in (column for column in contents.variables if not is_time_name(column.name)):
            variable.unit = variable.unit or (HEADER_DEGREES if _rotates(variable.name) else HEADER_SI)
    return contents


def _rotates(name: str) -> bool:
    """In a path such as /jointset/ankle/ankle_angle_r/speed, the last two parts say what it is."""
    words = re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", "/".join(name.split("/")[-2:])).lower())
    other, position, rotation = (
        any(map(kind.fullmatch, words)) for kind in (_NO_COORDINATE, _POSITION, _ROTATION)
    )
    return not other and (rotation or not position)
