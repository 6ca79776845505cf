"""From a study's keys to its checked points."""

import hashlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc import exact, methods
from jaxqmc.models import lattice
from jaxqmc.models.hubbard import Problem
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.runs.options import ModelOptions, Options, declared, defaults, plain
from jaxqmc.runs.planning import Request
from jaxqmc.studies.reading import Source, gather
from jaxqmc.support.errors import InputError, one_of, positive
from jaxqmc.support.files import as_path

_DECLARED = {name: x for name, x in (declared(ModelOptions) | declared(Options)).items() if x.study}
_DEFAULTS = {name: x for name, x in (defaults(ModelOptions) | defaults(Options)).items() if name in _DECLARED}
_AXES = ("method", *(name for name, x in _DECLARED.items() if x.study == "axis" and name != "method"))
"""From the outermost loop inwards, so that points which can share compiled code follow each other."""
_ENSEMBLES = ("beta", "temperature", "projection")
_MAX_POINTS = 100_000


@dataclass(frozen=True)
class Point:
    """One run of a study."""

    path: Path
    request: Request


@dataclass(frozen=True)
class Study:
    points: list[Point]
    out: Path
    wall_time: float | None
    slurm: Any
    """The table as given, or None."""


def read_study(source: Source, overrides: Mapping[str, Any]) -> Study:
    """Every point is checked here, before any of them runs."""
    keys = {name: x for name, x in _DEFAULTS.items() if x is not None} | gather(source, overrides)
    knobs = _check_keys(keys)
    axes = {name: _axis(name, keys[name]) for name in (*_AXES, *knobs) if name in keys}
    if (count := np.prod([float(len(values)) for values in axes.values()])) > _MAX_POINTS:
        raise InputError(f"the grid has {count:.0f} points, and a study may have {_MAX_POINTS}")
    out = as_path(keys["out"])
    if out.suffix == ".h5" or (out.exists() and not out.is_dir()):
        raise InputError(f"out must name a folder, which gets a file for each point, not {out}")
    points: dict[Path, Point] = {}
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        try:
            point = _point(values, keys, out)
        except InputError as error:
            where = ", ".join(f"{name} = {x}" for name, x in values.items() if len(axes[name]) > 1)
            raise InputError(f"at {where}: {error}" if where else str(error)) from None
        points.setdefault(point.path, point)
    wall_time = positive("wall_time", keys["wall_time"]) if "wall_time" in keys else None
    return Study(list(points.values()), out, wall_time, keys.get("slurm"))


def _check_keys(keys: dict[str, Any]) -> list[str]:
    """Returns the samplers' own options among the keys that make axes."""
    general, own = [*_DECLARED, "slurm"], methods.all_options()
    used = [methods.checked("method", name) for name in _axis("method", keys["method"])]
    for name in [name for name in keys if name not in general]:
        if isinstance(keys[name], Mapping) and set(keys[name]) & set(general):
            raise InputError(f"unknown table [{name}]: put its keys at the top of the study, with no heading")
        one_of("key", name, [*general, *own])
        if not any(name in methods.SAMPLERS[method].options for method in used if method != methods.EXACT):
            raise InputError(f"{name} is not an option of {' or '.join(used)}")
    for table, values in keys.items():
        if isinstance(values, Mapping) and (strays := set(values) & set(general)):
            raise InputError(f"{min(strays)} stands inside [{table}]: move it above the first heading")
    if missing := [name for name in ("lattice", "size", "U", "out") if name not in keys]:
        raise InputError(f"the study lacks {', '.join(missing)}")
    if len(given := [name for name in _ENSEMBLES if name in keys]) != 1:
        raise InputError(f"give one of beta, temperature and projection, not {' and '.join(given) or 'none'}")
    return sorted(name for name in keys if name in own and own[name].study == "axis")


def _axis(name: str, value: Any) -> list[Any]:
    value = plain(value)
    if isinstance(value, Mapping):
        raise InputError(f"{name} must be a value or a list of values, not a table")
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    if not (values := [plain(item) for item in value]):
        raise InputError(f"{name} is an empty list")
    return values


def _point(values: dict[str, Any], keys: dict[str, Any], out: Path) -> Point:
    if any(isinstance(values[name], list) for name in ("t_up", "t_down")):
        raise InputError("a study has one hopping for all bonds: use jaxqmc.simulate for others")
    model = ModelOptions(**{name: values[name] for name in declared(ModelOptions)}).model()
    method, geometry = values["method"], model.lattice
    own = {} if method == methods.EXACT else methods.SAMPLERS[method].options
    keywords = {"target_error": _targets(keys.get("target_error"), geometry)}
    for name, option in (declared(Options) | own).items():
        if option.study == "size" and name not in keywords:
            keywords[name] = _for_size(name, keys.get(name), geometry)
        elif name in values:
            keywords[name] = values[name]
    request = Request.of(model, Options.checked(keywords))
    problem, options = request.problem, request.options
    if method == methods.EXACT:
        exact.check(problem)
        return Point(out / _file_name(problem, method, 0, {}), Request(problem, replace(options, seed=0, workers=1)))
    request.settings()
    for name in options.target_error or {}:
        if reason := methods.readout(method).withheld(problem).get(name):
            raise InputError(f"{name} is withheld, so it can have no target error: {reason}")
    knobs = {name: value for name, value in values.items() if name in own}
    path = out / _file_name(problem, method, options.seed, knobs)
    return Point(path, Request(problem, replace(options, seed=_own_seed(path.name))) if knobs else request)


def _for_size(name: str, value: Any, geometry: lattice.Lattice) -> Any:
    if isinstance(value, list | tuple):
        raise InputError(f"{name} cannot be scanned: give one value, or one a size as {{ 4 = 10, 6 = 50 }}")
    if not isinstance(value, Mapping):
        return value
    for size, entry in value.items():
        if str(size).lower() in (geometry.size, "x".join(map(str, geometry.shape))):
            return entry
    raise InputError(f"{name} is given by size, but not for size {geometry.size}")


def _targets(value: Any, geometry: lattice.Lattice) -> dict[str, Any] | None:
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise InputError(f"target_error must look like {{ energy = 0.001 }}, not {value!r}")
    known = [name for name, x in CATALOGUE.items() if x.sampled]
    return {
        one_of("observable", name, known): _for_size(f"the target of {name}", x, geometry) for name, x in value.items()
    }


def _file_name(problem: Problem, method: str, seed: int, knobs: dict[str, Any]) -> str:
    """It depends on the point alone, never on the rest of the grid."""
    values = problem.to_dict() | {"method": method, "seed": seed} | knobs
    words = [f"{values.pop('lattice')}{values.pop('size')}"]
    for name, value in values.items():
        if value is not None and value != _DEFAULTS.get(name):
            text = f"{value + 0:.12g}" if isinstance(value, float) else str(value)
            words.append(text if name in ("boundary", "method") else name.replace("_", "") + text)
    return "_".join(words) + ".h5"


def _own_seed(name: str) -> int:
    """A run's random keys follow from its problem, method and seed, so options enter through the seed."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:6])
