"""What the settings of every sampler have in common."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields
from typing import Any

Fixed = Mapping[str, Any]
"""The options that the user has given for a sampler, by their keywords. Warm-up leaves those settings alone."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The numbers with which a sampler runs. Each sampler adds its own fields, whose values must fit into JSON."""

    dtype: str
    """The precision: "float64" or "float32"."""

    @property
    def vertex_shift(self) -> float:
        """The constant that is added to each vertex. The distribution of the expansion order depends on it."""
        return 0.0

    @property
    def rounding(self) -> float:
        """The relative error of the arithmetic. No error bar goes below it."""
        return {"float64": 1e-11, "float32": 1e-5}[self.dtype]

    def in_use(self) -> dict[str, Any]:
        """The settings by name, without the optional ones that still have their defaults."""
        return {x.name: copy(value) for x in fields(self) if (value := getattr(self, x.name)) != x.default}
