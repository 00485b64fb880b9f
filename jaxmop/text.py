"""Opening text files as people save them: compressed or not, in UTF-8, UTF-16 or UTF-32."""

import codecs
import gzip
import io
from pathlib import Path
from typing import IO, Any

from jaxmop.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
UNDECODED = "\ufffd"


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" else "utf-8-sig"


def open_text(path: Path) -> IO[str]:
    """Any line ending reads as a newline. Bytes that do not decode read as `UNDECODED`."""
    try:
        with path.open("rb") as file:
            opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
        with opener(path, "rb") as file:
            encoding = _encoding(file.read(4))
        return io.TextIOWrapper(opener(path, "rb"), encoding=encoding, errors="replace")
    except (OSError, EOFError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from None
