"""The contents of an HDF5 file in memory, where they can be migrated before they are interpreted."""

import json
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import h5py

from jaxqmc.support.arrays import Arrays


@dataclass
class Node:
    """One HDF5 group."""

    attributes: dict[str, Any]
    arrays: Arrays
    children: dict[str, "Node"]

    @classmethod
    def of(cls, group: Any, skipped: Container[str] = ()) -> "Node":
        """Read an open group and all below it. The groups whose HDF5 paths are in `skipped` are left empty."""
        members = {} if group.name in skipped else dict(group.items())
        return cls(
            dict(group.attrs),
            {name: x[()] for name, x in members.items() if isinstance(x, h5py.Dataset)},
            {name: cls.of(x, skipped) for name, x in members.items() if isinstance(x, h5py.Group)},
        )

    def get(self, name: str) -> Any:
        """The value of an attribute that holds JSON text."""
        return json.loads(self.attributes[name])

    def set(self, name: str, value: Any) -> None:
        self.attributes[name] = json.dumps(value)

    def set_default(self, name: str, value: Any) -> None:
        self.attributes.setdefault(name, json.dumps(value))
