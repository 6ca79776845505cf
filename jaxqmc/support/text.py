"""Reading users' text files, and laying out text."""

import codecs
from pathlib import Path

from jaxqmc.support.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_marked(path: Path) -> tuple[bytes, str | None]:
    """The bytes of a file, and its encoding if a byte-order mark shows it to be UTF-16 or UTF-32."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return raw, next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)


def aligned(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
    )
