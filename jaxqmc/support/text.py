"""Reading the text files that users write, and laying out tables."""

import codecs
import logging
import re
import tomllib
from collections.abc import Container
from itertools import accumulate
from pathlib import Path
from typing import Any

from jaxqmc.support.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRING = r""""(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?"""
"""A quoted string of TOML. One that is never closed ends with its line, so that no text is searched twice."""
_STRING_OR_SPACE = re.compile(rf"{_STRING}|[^\S\t]")
_LONG_STRING = r'"{3}(?:[^\\]|\\[\s\S]?)*?(?:"{3,5}|\Z)|' r"'{3}[\s\S]*?(?:'{3,5}|\Z)"
_STRING_OR_COMMENT = re.compile(rf"{_LONG_STRING}|{_STRING}|#.*")
_TOML_MEGABYTES = 4
"""The largest TOML file, which holds a cell of 10,000 sites with three bonds each."""
_TOML_DEPTH = 16
"""The deepest nesting of brackets, and the most parts of a dotted key. No valid file needs more than five."""


def read_marked(path: Path, what: str, megabytes: int) -> tuple[bytes, str | None]:
    """Return the bytes of a file, and its encoding if a byte-order mark shows it to be UTF-16 or UTF-32.

    A file of more than `megabytes` is refused as too large for `what`, such as "a table".
    """
    try:
        with path.open("rb") as file:
            raw = file.read(megabytes * 10**6 + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > megabytes * 10**6:
        raise InputError(f"{path} is too large: {what} may have {megabytes} MB")
    return raw, next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)


def read_toml(path: Path, what: str) -> dict[str, Any]:
    """Return the keys of a TOML file, whichever encoding and line ends an editor saved it with.

    `what` says in error messages what the file should have been, such as "a study".
    """
    raw, marked = read_marked(path, what, _TOML_MEGABYTES)
    text = raw.decode(marked, "replace") if marked else raw.decode("utf-8-sig", "surrogateescape")
    # Only the bytes that are not valid UTF-8 are read as Windows-1252, so one stray byte cannot garble the rest.
    guessed = {x: bytes([ord(x) & 0xFF]).decode("cp1252", "replace") for x in re.findall("[\udc80-\udcff]", text)}
    text = text.translate(str.maketrans(guessed))
    if "\0" in text:
        raise InputError(f"{path} is not {what}: expected TOML text, in UTF-8 or with a byte-order mark")
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    text = "\n".join(_STRING_OR_SPACE.sub(_plain_space, line) for line in lines)
    if _depth(text) > _TOML_DEPTH:
        raise InputError(f"{path} is nested too deeply: brackets and dotted keys may have {_TOML_DEPTH} levels")
    try:
        keys = tomllib.loads(text)
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {lines[int(place[1]) - 1].strip()!r:.100}" if place else ""
        raise InputError(
            f'{path} is not valid TOML. {error}{line}. Text needs "quotes", and numbers look like 0.5'
        ) from None
    # An unknown code page does no harm in a comment, but would misspell a folder.
    if "\ufffd" in repr(keys):
        raise InputError(f"{path} has characters in an unknown encoding: save it as UTF-8")
    if suspect := [value for value in repr(keys).split("'") if set(value) & set(guessed.values())]:
        logging.getLogger("jaxqmc.files").warning(
            "%s is not UTF-8, and was read as Windows-1252. If %r is misspelt, save it as UTF-8.", path, suspect[0]
        )
    return keys


def _depth(toml: str) -> int:
    """The deepest nesting of brackets, or the most parts of a key. The parser would overflow its stack, or crawl."""
    bare = _STRING_OR_COMMENT.sub("", toml)
    brackets = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    parts = (key.count(".") + 1 for key in re.split(r"[][{}=,\n]", bare))
    return max(max(brackets, default=0), max(parts, default=0))


def _plain_space(match: re.Match[str]) -> str:
    """Replace a no-break space, as in text copied from a web page. TOML accepts those only within quotes."""
    return " " if match[0].isspace() else match[0]


def aligned(table: list[list[str]], left: Container[int] = (0,)) -> str:
    """Lay out rows of cells as text. The columns with the indices `left` are aligned to the left, and others right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    forms = [f"{'<' if index in left else '>'}{width}" for index, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in table)
