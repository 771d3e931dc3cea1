"""Text in any encoding, as UTF-8 with a line feed at each line's end."""

import codecs
import re

from torchioc.errors import DataError

# UTF-32 comes first because its byte-order mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE = 1 << 16  # bytes: enough to hold any header, where the words are


def as_utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or _wide_encoding(raw)
    if encoding:
        try:
            raw = raw.decode(encoding).encode()
        except (LookupError, TypeError):
            raise DataError(f"encoding={encoding!r} is not known. Use a name such as cp1252.") from None
        except UnicodeError as error:
            raise DataError(f"It is not {encoding} text ({error}). Pass the right encoding=.") from None
    elif len(re.findall(rb"[\x00-\x08\x0e-\x19]", raw[:_SAMPLE].rstrip(b"\0"))) > len(raw[:_SAMPLE]) / 20:
        raise DataError(
            "It is damaged, or in a binary format that is not known. Save it as delimited text, Excel, "
            "Parquet, NPZ, NPY, MAT, HDF5, JSON, ULog, TDMS or a ROS bag."
        )
    elif not raw.isascii():
        raw = _from_unmarked(raw, notes)
    # Loggers pad with NUL, and DOS ends a file with Ctrl-Z.
    raw = raw.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").rstrip(b"\x1a")
    return raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _wide_encoding(raw: bytes) -> str | None:
    """By the byte-order mark, or else by the zeros that UTF-16 puts beside each ASCII letter."""
    even, odd = raw[:1000:2], raw[1:1000:2]
    orders = {"utf-16-le": (odd, even), "utf-16-be": (even, odd)}
    marked = [name for name, marks in _MARKS.items() if raw.startswith(marks)]
    unmarked = [
        name for name, (high, low) in orders.items() if high.count(0) > 0.8 * len(high) and 0 not in low
    ]
    return next(iter(marked + unmarked), None)


def _from_unmarked(raw: bytes, notes: list[str]) -> bytes:
    text = raw.decode(errors="replace")
    broken = text.count("\ufffd")
    if not broken:
        return raw
    if len(text) - len(text.encode("ascii", errors="ignore")) > 4 * broken:
        notes.append("Replaced a few bytes that are not UTF-8, as the rest of the text is.")
        return text.encode()
    page = "cp1252"
    # Lone accents and degree signs are too little for statistics to go on; whole words are enough.
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", raw[:_SAMPLE])
    if any(re.search(rb"[\x80-\xff]{3}|([\x81-\x9f].){2}", word) for word in words):
        from charset_normalizer import from_bytes

        guess = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
        page = guess.encoding if guess else page
    notes.append(f"The text is not UTF-8, and the code page {page} was guessed; encoding= sets another.")
    return raw.decode(page, errors="replace").encode()
