"""Collecting the keys of a study from a TOML file, a dictionary and keywords."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxqmc.models.lattice import is_file
from jaxqmc.support.errors import InputError
from jaxqmc.support.files import PathLike, as_path, native
from jaxqmc.support.text import read_toml

Source = PathLike | Mapping[str, Any] | None


def gather(source: Source, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of `source`, updated by `overrides`. The paths in a file are relative to that file."""
    if source is None or isinstance(source, Mapping):
        keys = normalised(source or {})
    else:
        path = as_path(source)
        keys = normalised(read_toml(path, "a study"))
        out = keys.get("out", path.stem if path.suffix else f"{path.name}-results")
        keys["out"] = as_path(out, path.parent) if isinstance(out, str) and out.strip() else out
        keys["lattice"] = _located(keys.get("lattice"), path.parent)
        keys["operators"] = _files_in(keys.get("operators"), path.parent)
    return {name: value for name, value in (keys | normalised(overrides)).items() if value is not None}


def _located(lattice: Any, folder: Path) -> Any:
    """Resolve any lattice files against `folder`, and leave the names of built-in lattices as they are."""
    if isinstance(lattice, list):
        return [_located(entry, folder) for entry in lattice]
    # Only the folder is resolved: the lattice is named after its file, so a symbolic link must keep its own name.
    return as_path(Path(lattice).parent, folder) / native(Path(lattice).name) if is_file(lattice) else lattice


def _files_in(table: Any, folder: Path) -> Any:
    """Resolve the names of the files in a table, and in the tables within it, against `folder`."""
    if not isinstance(table, Mapping):
        return table
    return {key: as_path(x, folder) if isinstance(x, str) else _files_in(x, folder) for key, x in table.items()}


def normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with underscores in its keys, which may be spelt with hyphens like the flags."""
    keys: dict[str, Any] = {}
    for spelling, value in table.items():
        if (name := str(spelling).replace("-", "_")) in keys:
            raise InputError(f"{name} is given twice")
        keys[name] = value
    return keys
