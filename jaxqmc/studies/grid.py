"""From a study's keys to its checked points."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxqmc import methods
from jaxqmc.models import lattice
from jaxqmc.models.hubbard import FIELDS, Hubbard, energy_unit
from jaxqmc.observables import one_body
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.results.formatting import SET
from jaxqmc.runs.options import ModelOptions, Options, declared, defaults, plain
from jaxqmc.runs.planning import ExactRequest, Request, SamplingRequest
from jaxqmc.studies import names
from jaxqmc.studies.reading import Source, gather
from jaxqmc.support.errors import InputError, one_of, positive, whole
from jaxqmc.support.files import as_path
from jaxqmc.support.option import number

_DECLARED = {name: x for name, x in (declared(ModelOptions) | declared(Options)).items() if x.study}
_DEFAULTS = {name: x for name, x in (defaults(ModelOptions) | defaults(Options)).items() if name in _DECLARED}
_AXES = ("method", *(name for name, x in _DECLARED.items() if x.study == "axis" and name != "method"))
"""The axes of a grid, the slowest first, so that points which can share compiled code follow each other."""
_ENSEMBLES = ("beta", "temperature", "projection")
_BY_SIZE = ("U", "t_up", "t_down", *FIELDS, "density", *_ENSEMBLES)
"""The axes that may have other values for each size."""
_ALSO_IN_TABLES = {"set": {*FIELDS, "density", "currents", "operators"}, "target_error": {"density"}}
"""These keys of a study may also name a parameter of a lattice, or an observable."""
_MAX_POINTS = 100_000
"""A larger grid is refused as a slip, before its points are listed."""
Places = dict[Path, dict[str, Any]]
"""For each file of a study, the values that tell its point from the others."""


@dataclass(frozen=True)
class Point:
    """One run of a study: a point, or one of its replicas."""

    path: Path
    request: Request
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """Its place on each axis of the grid, under the study's own keys."""


@dataclass(frozen=True)
class Study:
    """The runs of a study, its folder, and how it is to be run."""

    points: list[Point]
    out: Path
    wall_time: float | None
    slurm: Any
    """The table of options for Slurm as the user gave it, or None."""

    def places(self) -> Places:
        """For each file, its values on the axes that have several. If no axis has, it gets its size."""
        first = self.points[0].values
        axes = [name for name in first if any(point.values[name] != first[name] for point in self.points)]
        return {point.path: {name: point.values[name] for name in axes or ["size"]} for point in self.points}


def read_study(source: Source, overrides: Mapping[str, Any]) -> Study:
    """Read a study, and check every point before any of them runs."""
    keys = {name: x for name, x in _DEFAULTS.items() if x is not None} | gather(source, overrides)
    keys.setdefault("method", None)
    scanned = _check_keys(keys)
    axes = {name: values for key in (*_AXES, *scanned) if key in keys for name, values in _axes(key, keys[key]).items()}
    _check_count(math.prod(map(len, axes.values())))
    _check_count(_count(axes, keys))
    out = as_path(_DECLARED["out"].read("out", keys["out"]))
    if out.suffix == ".h5" or (out.exists() and not out.is_dir()):
        raise InputError(f"out must name a folder, which gets a file for each point, not {out}")
    points: dict[Path, Point] = {}
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        try:
            for point in (point for each in _resolved(values) for point in _points(each, keys, out)):
                points.setdefault(point.path, point)
        except InputError as error:
            where = ", ".join(f"{name} = {x}" for name, x in values.items() if len(axes[name]) > 1)
            raise InputError(f"at {where}: {error}" if where else str(error)) from None
    wall_time = _DECLARED["wall_time"].read("wall_time", keys["wall_time"]) if "wall_time" in keys else None
    _check_used(keys, points.values())
    return Study(list(points.values()), out, wall_time, keys.get("slurm"))


def _count(axes: dict[str, list[Any]], keys: dict[str, Any]) -> int:
    """The number of runs, with the values by size and the replicas. What is invalid is left for its point to report."""
    first, total = {name: values[0] for name, values in axes.items()}, 0
    tables = [name for name in _BY_SIZE if isinstance(first.get(name), Mapping)]
    for cell, size in itertools.product(axes["lattice"], axes["size"]):
        with suppress(InputError):
            geometry = _model(first | dict.fromkeys(tables, 1) | {"lattice": cell, "size": size}).lattice
            replicas = _replicas(keys, geometry)
            by_size = math.prod(len(_axis(name, _entry(name, first[name], geometry))) for name in tables)
            total += by_size * sum(1 if method == methods.EXACT else replicas for method in axes["method"])
    return total * math.prod(len(x) for name, x in axes.items() if name not in ("lattice", "size", "method"))


def _replicas(keys: dict[str, Any], geometry: lattice.Lattice) -> int:
    return whole("replicas", number(_for_size("replicas", keys.get("replicas", 1), geometry)))


def _check_count(points: int) -> None:
    if points > _MAX_POINTS:
        raise InputError(f"the grid has {points} points or more, and a study may have {_MAX_POINTS}")


def _check_used(keys: dict[str, Any], points: Collection[Point]) -> None:
    """Refuse a sampler's option that none of the points would use, and a density that was meant for the model."""
    if "density" in (keys.get("target_error") or ()) and not any(point.request.problem.asymmetry for point in points):
        raise InputError(
            "density stands inside [target_error], but every point is half filled: move it above the heading"
        )
    used = dict.fromkeys(point.request.method for point in points)
    for name in keys.keys() & methods.all_options().keys():
        if not any(name in methods.options_of(method) for method in used):
            raise InputError(f"{name} is not an option of {' or '.join(map(methods.in_words, used))}")


def _check_keys(keys: dict[str, Any]) -> list[str]:
    """Returns the samplers' own options among the keys that make axes."""
    general, own = [*_DECLARED, "replicas", "slurm"], methods.all_options()
    for name in [name for name in keys if name not in general]:
        if isinstance(keys[name], Mapping) and set(keys[name]) & set(general):
            raise InputError(f"unknown table [{name}]: put its keys at the top of the study, with no heading")
        one_of("key", name, [*general, *own])
    for table, values in keys.items():
        if isinstance(values, Mapping) and (strays := set(values) & set(general) - _ALSO_IN_TABLES.get(table, set())):
            raise InputError(f"{min(strays)} stands inside [{table}]: move it above the first heading")
    if missing := [name for name in ("lattice", "size", "U", "out") if name not in keys]:
        raise InputError(f"the study lacks {', '.join(missing)}")
    if len(given := [name for name in _ENSEMBLES if name in keys]) != 1:
        raise InputError(f"give one of beta, temperature and projection, not {' and '.join(given) or 'none'}")
    return sorted(name for name in keys if name in own and own[name].study == "axis")


def _axes(key: str, value: Any) -> dict[str, list[Any]]:
    """The values on each axis that a key makes."""
    if key == "set":
        if not isinstance(value, Mapping):
            raise InputError(f"set must look like {{ V = [0.4, 0.6] }}, not {value!r}")
        return {f"{SET}{name}": _axis(f"{SET}{name}", x) for name, x in value.items()}
    if key == "method":
        return {key: [None] if value is None else [_DECLARED[key].read(key, name) for name in _axis(key, value)]}
    whole_table = key in (*_BY_SIZE, "lattice") and isinstance(value, Mapping)
    return {key: [value] if whole_table else _axis(key, value)}


def _axis(name: str, value: Any) -> list[Any]:
    value = plain(name, value)
    if isinstance(value, Mapping):
        raise InputError(f"{name} must be a value or a list of values, not a table")
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    if not (values := [plain(name, item) for item in itertools.islice(value, _MAX_POINTS + 1)]):
        raise InputError(f"{name} is an empty list")
    return values


def _model(values: dict[str, Any]) -> Hubbard:
    if any(isinstance(values[name], list) for name in ("t_up", "t_down")):
        raise InputError("a study has one hopping for all bonds: use jaxqmc.simulate for others")
    parameters = {name.removeprefix(SET): x for name, x in values.items() if name.startswith(SET)}
    return ModelOptions.checked(values | {"set": parameters}).model()


def _resolved(values: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The values, with each table by size replaced by each of this size's entries in turn."""
    tables = [name for name in _BY_SIZE if isinstance(values.get(name), Mapping)]
    axes = []
    if tables:
        geometry = _model(values | dict.fromkeys(tables, 1)).lattice
        axes = [_axis(name, _entry(name, values[name], geometry)) for name in tables]
    return (values | dict(zip(tables, chosen, strict=True)) for chosen in itertools.product(*axes))


def _points(values: dict[str, Any], keys: dict[str, Any], out: Path) -> list[Point]:
    """The point with one value on each axis, and its replicas."""
    model = _model(values)
    ensemble = {name: values[name] for name in values.keys() & {*_ENSEMBLES, "density"}}
    method = methods.choose(values["method"], [Options.checked(ensemble).problem(model)])
    geometry, own = model.lattice, methods.options_of(method)
    replicas = _replicas(keys, geometry)
    given = _DECLARED["operators"].read("operators", keys.get("operators", {}))
    keywords: dict[str, Any] = {
        "operators": {name: _entry(f"the operator {name}", x, geometry) for name, x in given.items()},
        "target_error": _targets(keys.get("target_error"), geometry, replicas, given),
    }
    for name, option in (declared(Options) | own).items():
        if option.study == "size" and name not in keywords:
            keywords[name] = _for_size(name, keys.get(name), geometry)
        elif name in values:
            keywords[name] = values[name]
    request = Request.of(model, Options.checked(keywords))
    scanned = [name for name in values if name in own]
    points = _runs(request, scanned, replicas, out)
    if request.options.tau_max is None and request.problem.tau_max and energy_unit(model) != 1:
        # A study of format 2 named its files after the default for a unit of energy of 1, and goes on with them.
        options = replace(request.options, tau_max=request.options.default_tau_max(1.0))
        with suppress(InputError):
            begun = _runs(Request.of(model, options), scanned, replicas, out)
            points = begun if any(point.path.exists() for point in begun) else points
    place = {name: x for name, x in values.items() if name != "method"} | {"method": methods.public_name(method)}
    return [replace(point, values=place | {"lattice": geometry.name, "size": geometry.size}) for point in points]


def _runs(request: SamplingRequest | ExactRequest, scanned: list[str], replicas: int, out: Path) -> list[Point]:
    if isinstance(request, ExactRequest):
        return [_exact(request, out)]
    return list(_sampled(request, scanned, replicas, out))


def _exact(request: ExactRequest, out: Path) -> Point:
    request.check_resources()
    options = replace(request.options, seed=0, workers=1, seconds=None, sweeps=None, target_error=None)
    request = replace(request, options=options)
    return Point(out / names.file_name(request, {}), request)


def _sampled(request: SamplingRequest, scanned: list[str], replicas: int, out: Path) -> Iterator[Point]:
    options = request.options
    request.settings()
    for name in options.target_error or {}:
        if reason := methods.readout(request.method).withheld(request.problem).get(name):
            raise InputError(f"{name} is withheld, so it can have no target error: {reason}")
    first = out / names.file_name(request, {name: options.own.get(name) for name in scanned})
    for path in (names.replica(first, count + 1) for count in range(replicas)):
        seed = names.own_seed(path) if scanned or path != first else options.seed
        yield Point(path, replace(request, options=replace(options, seed=seed)))


def _for_size(name: str, value: Any, geometry: lattice.Lattice) -> Any:
    if isinstance(value, list | tuple):
        raise InputError(f"{name} cannot be scanned: give one value, or one a size as {{ 4 = 10, 6 = 50 }}")
    return _entry(name, value, geometry)


def _entry(name: str, value: Any, geometry: lattice.Lattice) -> Any:
    if not isinstance(value, Mapping):
        return value
    for size, entry in value.items():
        if str(size).lower().replace("×", "x").replace(" ", "") in (geometry.size, "x".join(map(str, geometry.shape))):
            return entry
    raise InputError(f"{name} is given by size, but not for size {geometry.size}")


def _targets(value: Any, geometry: lattice.Lattice, replicas: int, operators: Iterable[str]) -> dict[str, float] | None:
    """The target errors of one replica, such that all the replicas together reach those of the study."""
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise InputError(f"target_error must look like {{ energy = 0.001 }}, not {value!r}")
    known = [name for name, x in CATALOGUE.items() if x.sampled]
    known += [x.name for name in operators for x in one_body.entries(name, dynamics=True)]
    targets = {}
    for name, given in value.items():
        label = f"the target error of {one_of('observable', name, known)}"
        targets[name] = positive(label, number(_for_size(label, given, geometry))) * math.sqrt(replicas)
    return targets
