"""A study's keys, from a TOML file and from Python."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxqmc.support.errors import InputError
from jaxqmc.support.files import PathLike, as_path
from jaxqmc.support.text import read_marked

Source = PathLike | Mapping[str, Any] | None


def gather(source: Source, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of `source`, updated by `overrides`. A file's `out` is relative to that file."""
    if source is None or isinstance(source, Mapping):
        keys = normalised(source or {})
    else:
        path = as_path(source)
        keys = normalised(_parse(path))
        out = keys.get("out", path.stem if path.suffix else f"{path.name}-results")
        keys["out"] = path.parent / Path(out).expanduser() if isinstance(out, str) and out else out
    return {name: value for name, value in (keys | normalised(overrides)).items() if value is not None}


def normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    """A key may be spelt with hyphens, like its flag."""
    keys: dict[str, Any] = {}
    for spelling, value in table.items():
        if (name := str(spelling).replace("-", "_")) in keys:
            raise InputError(f"{name} is given twice")
        keys[name] = value
    return keys


def _parse(path: Path) -> dict[str, Any]:
    raw, marked = read_marked(path)
    text = raw.decode(marked or "utf-8-sig", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a study: expected TOML text, in UTF-8 or with a byte-order mark")
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    try:
        keys = tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {lines[int(place[1]) - 1].strip()!r:.100}" if place else ""
        raise InputError(
            f'{path} is not valid TOML. {error}{line}. Text needs "quotes", and numbers look like 0.5'
        ) from None
    # An unknown code page does no harm in a comment, but would misspell a folder.
    if "\ufffd" in repr(keys):
        raise InputError(f"{path} has characters in an unknown encoding: save it as UTF-8")
    return keys
