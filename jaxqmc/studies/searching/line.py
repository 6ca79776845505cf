"""The study that a search extends: several sizes along one parameter."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from jaxqmc.derivatives.labels import label, parameters
from jaxqmc.models.problem import Problem
from jaxqmc.results import Result, load
from jaxqmc.runs.options import plain
from jaxqmc.studies.grid import Study, read_study
from jaxqmc.studies.names import first_replica
from jaxqmc.studies.points import Status, inspect
from jaxqmc.studies.reading import normalised
from jaxqmc.studies.searching.gaussian_process import Observation
from jaxqmc.support.errors import InputError, finite
from jaxqmc.support.option import number

_RANGES = ("U", "temperature", "beta", "t_down", "t_up")
"""A search can run along these keys of a study, or along a parameter of the lattice."""


@dataclass(frozen=True)
class Line:
    """The keys of a study in which only the size and one parameter vary."""

    keys: dict[str, Any]
    parameter: str
    starts: list[float]
    """The values of the parameter that the user gave, in order. The first and the last bound the range."""
    sizes: list[int]

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Line":
        keys = dict(keys) | {"derivatives": True}
        study = read_study(keys, {})
        if study.slurm is not None:
            raise InputError("a search runs on this machine: remove [slurm], and start the search inside a job")
        keys["set"] = normalised(keys.get("set", {}))
        given = {name: plain(name, x) for name, x in ({name: keys.get(name) for name in _RANGES} | keys["set"]).items()}
        ranges = [name for name, x in given.items() if isinstance(x, list) and len(x) > 1]
        if len(ranges) != 1:
            raise InputError(
                f"give a range, such as [0.1, 0.2], for one of {', '.join(given)}; "
                f"this study has one for {' and '.join(ranges) or 'none'}"
            )
        (name,) = ranges
        starts = sorted({finite(name, number(x)) for x in given[name]})
        shapes = sorted({point.request.problem.model.lattice.shape for point in study.points})
        if len(starts) < 2:
            raise InputError(f"the range of {name} needs two different ends")
        if len(shapes) < 2:
            raise InputError("a crossing needs two sizes or more, such as size = [4, 6, 8]")
        if len({tuple(side / shape[0] for side in shape if side > 1) for shape in shapes}) > 1:
            raise InputError("the sizes must share one aspect ratio, or their ratios have no common crossing")
        if len({first_replica(point.path) for point in study.points}) != len(starts) * len(shapes):
            raise InputError(f"in a search, only size and {name} may have several values")
        return cls(keys, name, starts, [shape[0] for shape in shapes])

    def study(self, points: Sequence[float]) -> Study:
        along = {self.parameter: list(points)}
        return read_study(self.keys, along if self.parameter in _RANGES else {"set": self.keys["set"] | along})

    def position(self, problem: Problem) -> float:
        """The problem's value of the parameter, or NaN if it has none. It is rounded, so that 1/(1/T) is T again."""
        values = parameters(problem) | {"temperature": 1 / (problem.beta or math.nan)}
        return float(f"{values.get(self.parameter, math.nan):.12g}")

    def place(self, status: Status) -> str:
        """Name a run by its size and its position, or by its file if it has no result."""
        if status.result is None:
            return status.path.stem
        problem = status.result.problem
        return f"size = {problem.model.lattice.size}, {self.parameter} = {self.position(problem):.12g}"

    def existing_points(self) -> list[float]:
        """The starts, and the points between them at which this study has a file already."""
        points = list(self.starts)
        for path in sorted(self.study(points).out.glob("*.h5")):
            with suppress(InputError):
                x = self.position(load(path).problem)
                if self.starts[0] < x < self.starts[-1] and not any(math.isclose(x, y) for y in points):
                    own = [point for point in self.study([x]).points if point.path == path]
                    points += [x] if own and inspect(own[0]).state != "failed" else []
        return sorted(points)

    def derivative_of(self, name: str) -> str:
        """The name of the derivative that gives an observable's slope. For the temperature it is that in beta."""
        return label(name, "beta" if self.parameter == "temperature" else self.parameter)

    def observations(self, result: Result, name: str) -> list[Observation]:
        """The run's value, and its slope unless that is withheld."""
        x, thermal = self.position(result.problem), self.parameter == "temperature"
        found = [Observation(x, 0, result[name].mean, result[name].error)]
        if (text := self.derivative_of(name)) in result:
            scale = -1 / x**2 if thermal else 1
            found.append(Observation(x, 1, scale * result[text].mean, abs(scale) * result[text].error))
        return [observation for observation in found if math.isfinite(observation.mean + observation.error)]
