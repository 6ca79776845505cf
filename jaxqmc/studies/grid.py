"""From a study's keys to its checked points."""

import hashlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc import exact, lattice
from jaxqmc.errors import DTYPES, InputError, one_of, positive, whole
from jaxqmc.model import Hubbard, Problem
from jaxqmc.observables import CORRELATIONS, SCALARS
from jaxqmc.runs import methods, planning
from jaxqmc.runs.files import as_path
from jaxqmc.runs.record import DEFAULT_BUDGET, Budget
from jaxqmc.studies.reading import Source, gather

_DEFAULTS = {"boundary": "periodic", "t_up": 1.0, "t_down": 1.0, "method": "lctaux", "seed": 0}
_ENSEMBLES = ("beta", "temperature", "projection")
_AXES = ("method", "lattice", "boundary", "size", "t_up", "t_down", "U", *_ENSEMBLES, "seed")
"""From the outermost loop inwards, so that points which can share compiled code follow each other."""
_RUNNING = ("seconds", "sweeps", "workers", "chains", "warmup", "dtype", "distribution", "entropy")
"""Each is one value, or a table by size."""
_WHOLE_STUDY = ("out", "wall_time", "slurm")
_MAX_POINTS = 100_000


@dataclass(frozen=True)
class Point:
    """One run of a study."""

    path: Path
    problem: Problem
    method: str
    seed: int
    budget: Budget
    workers: int | None
    chains: int | None
    warmup: int | None
    dtype: str
    options: dict[str, Any]
    entropy: bool = False


@dataclass(frozen=True)
class Study:
    points: list[Point]
    out: Path
    wall_time: float | None
    slurm: Any
    """The table as given, or None."""


def read_study(source: Source, overrides: Mapping[str, Any]) -> Study:
    """Every point is checked here, before any of them runs."""
    keys: dict[str, Any] = _DEFAULTS | gather(source, overrides)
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
    """Returns the samplers' own options among the keys."""
    general = [*_AXES, *_RUNNING, "target_error", *_WHOLE_STUDY]
    used = [one_of("method", name, [*methods.MODULES, methods.EXACT]) for name in _axis("method", keys["method"])]
    for name in [name for name in keys if name not in general or name == "distribution"]:
        owners = {method: methods.named(method).options for method in methods.MODULES}
        if isinstance(keys[name], Mapping) and set(keys[name]) & set(general):
            raise InputError(f"unknown table [{name}]: put its keys at the top of the study, with no heading")
        one_of("key", name, dict.fromkeys([*general, *itertools.chain(*owners.values())]))
        if not any(name in owners.get(method, ()) for method in used):
            raise InputError(f"{name} is not an option of {' or '.join(used)}")
    for table, values in keys.items():
        if isinstance(values, Mapping) and (strays := set(values) & set(general)):
            raise InputError(f"{min(strays)} stands inside [{table}]: move it above the first heading")
    if missing := [name for name in ("lattice", "size", "U", "out") if name not in keys]:
        raise InputError(f"the study lacks {', '.join(missing)}")
    if len(given := [name for name in _ENSEMBLES if name in keys]) != 1:
        raise InputError(f"give one of beta, temperature and projection, not {' and '.join(given) or 'none'}")
    return sorted(set(keys) - set(general))


def _axis(name: str, value: Any) -> list[Any]:
    value = planning.plain(value)
    if isinstance(value, Mapping):
        raise InputError(f"{name} must be a value or a list of values, not a table")
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    if not (values := [planning.plain(item) for item in value]):
        raise InputError(f"{name} is an empty list")
    return values


def _point(values: dict[str, Any], keys: dict[str, Any], out: Path) -> Point:
    geometry = lattice.named(values["lattice"], values["size"], values["boundary"])
    if any(isinstance(values[name], list) for name in ("t_up", "t_down")):
        raise InputError("a study has one hopping for all bonds: use jaxqmc.simulate for others")
    model = Hubbard(geometry, values["U"], values["t_up"], values["t_down"])
    beta = 1 / positive("temperature", values["temperature"]) if "temperature" in values else values.get("beta")
    problem, method = Problem(model, beta, values.get("projection")), values["method"]
    running = {name: _for_size(name, keys.get(name), geometry) for name in _RUNNING}
    targets = _targets(keys.get("target_error"), geometry)
    budget = Budget.checked(running["seconds"], running["sweeps"], targets)
    dtype = one_of("dtype", running["dtype"] or "float64", DTYPES)
    seed = whole("seed", values["seed"], 0)
    if method == methods.EXACT:
        exact.check(problem)
        return Point(out / _file_name(problem, method, 0, {}), problem, method, 0, Budget(), 1, None, None, dtype, {})
    sampler = methods.named(method)
    knobs = {name: value for name, value in values.items() if name in sampler.options}
    options = dict(knobs)
    if running["distribution"] is not None and "distribution" in sampler.options:
        options["distribution"] = running["distribution"]
    sampler.settings(problem, options | {"dtype": dtype})
    for name in targets or {}:
        if reason := sampler.withheld(problem).get(name):
            raise InputError(f"{name} is withheld, so it can have no target error: {reason}")
    path = out / _file_name(problem, method, seed, knobs)
    return Point(
        path,
        problem,
        method,
        _own_seed(path.name) if knobs else seed,
        budget or DEFAULT_BUDGET,
        None if running["workers"] is None else whole("workers", running["workers"]),
        None if running["chains"] is None else whole("chains", running["chains"]),
        None if running["warmup"] is None else whole("warmup", running["warmup"], 0),
        dtype,
        options,
        planning.checked_entropy(running["entropy"] or False, problem, method),
    )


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
    return {
        one_of("observable", name, (*SCALARS, *CORRELATIONS)): _for_size(f"the target of {name}", x, geometry)
        for name, x in value.items()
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
