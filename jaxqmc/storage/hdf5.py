"""The HDF5 format, as docs/reference/file-format.md describes it."""

import dataclasses
import io
import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from jaxqmc import methods, stored_names
from jaxqmc.models.problem import Problem
from jaxqmc.record import Budget, Group, Run, Summary, Warmup
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.sampling.samples import Info
from jaxqmc.statistics.accumulator import Accumulator
from jaxqmc.statistics.bins import Bins, OrderTable
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.storage import migration
from jaxqmc.storage.node import Node
from jaxqmc.support import files
from jaxqmc.support.arrays import Arrays
from jaxqmc.support.errors import InputError

FORMAT, FORMAT_VERSION = "jaxqmc", 3
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
CONVENTIONS = (
    "H = -sum t_s (c+ c + h.c.) + U sum (n_up - 1/2)(n_down - 1/2) + sum eps n - mu sum n - field sum S^z; "
    "S^z = (n_up - n_down)/2; energies are per site, without mu and field; "
    "projection is the whole projection time; a periodic direction of length 2 has a "
    "double bond; errors are one standard error; tau is in sweeps, and 1/2 for independent ones"
)
_LARGEST_PACKED = 2**19
"""An array with more entries is not compressed, since that would slow the checkpoints."""
_SLASH = "|"
"""This stands for the slash in the name of a derivative, which HDF5 would take for a path."""
_RANDOM_PROJECTION = "sketch."
"""In a trace, this marks the random projection of an array."""

# The fields of each record that are stored as JSON attributes under their own names.
_RUN_VALUES = ("seeds", "functions", "entropy", "automatic", "searching")
_SUMMARY_VALUES = ("withheld", "diagnostics", "finished")
_WARMUP_VALUES = ("requested", "sweeps", "stretch", "stretches", "done")
_GROUP_VALUES = (
    "options",
    "seconds",
    "cpu_seconds",
    "seconds_before",
    "sweeps_before",
    "repeats",
    "warmup_repeats",
    "drift",
    "device",
    "projection",
)
_HISTORY_ARRAYS = ("order", "term_orders", "drift", "overflow")
"""The fields of an `Info` that are single arrays."""


def write(path: Path, run: Run, summary: Summary) -> None:
    """Replace `path` atomically. The file is built in memory, as HDF5 does not recover from a failed write."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, conventions=CONVENTIONS, method=run.method)
        _put_json(file, {"problem": run.problem.to_dict(), "budget": vars(run.budget), "versions": _versions()})
        _put_json(file, _fields(run, _RUN_VALUES) | _fields(summary, _SUMMARY_VALUES))
        for name, warnings in (("warning", summary.warnings), ("incident", run.incidents)):
            _put_json(file, {f"{name}s": [x.message for x in warnings]})
            _put_json(file, {f"{name}_details": [x.to_dict() for x in warnings]})
        for section, estimates in (("estimates", summary.estimates), ("extras", run.extras)):
            node = file.create_group(section, track_order=True)
            for name, estimate in estimates.items():
                _put_arrays(node, name.replace("/", _SLASH), vars(estimate))
        groups = file.create_group("groups")
        for index, group in enumerate(run.groups):
            _put_group(groups.create_group(str(index)), group)
    files.replace(path, image.getvalue())


def read(path: Path, states: bool) -> tuple[Run, Summary]:
    """The run in `path`, in the form of the current version. The chains' `states` are needed only to resume it."""

    def parse(handle: BinaryIO) -> tuple[Run, Summary]:
        if handle.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            raise InputError(f"{path} is not a jaxqmc result: it is not an HDF5 file")
        try:
            # Given a handle, HDF5 takes no lock and sees one version of a file that is being replaced.
            with h5py.File(handle, "r") as file:
                _check_format(path, file)
                contents = Node.of(file, () if states else {f"/groups/{name}/state" for name in file["groups"]})
            migration.migrate(contents)
            run, summary = _get_run(contents)
            if states:
                migration.add_short_chains(run)
            return run, summary
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise InputError(f"{path} is truncated or damaged: {error}") from None

    return files.read(path, parse)


def _check_format(path: Path, file: Any) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is an HDF5 file, but not a jaxqmc result")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this jaxqmc reads {FORMAT_VERSION}: upgrade")


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("jaxqmc", "jax", "jaxlib", "numpy", "h5py"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def _fields(record: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _put_json(node: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        node.attrs[name] = json.dumps(value, default=lambda scalar: scalar.item())


def _put_array(node: Any, name: str, array: Any) -> None:
    """Store an array with a checksum. Many are mostly empty slots or unseen orders, and compress well."""
    packing = (
        {"compression": "gzip", "compression_opts": 1, "shuffle": np.asarray(array).dtype.kind != "f"}
        if 256 < np.size(array) < _LARGEST_PACKED
        else {}
    )
    node.create_dataset(name, data=array, fletcher32=np.size(array) > 1, **packing)


def _put_arrays(parent: Any, name: str, arrays: Mapping[str, Any]) -> Any:
    node = parent.create_group(name, track_order=True)
    for key, array in arrays.items():
        _put_array(node, key, array)
    return node


def _put_group(node: Any, group: Group) -> None:
    _put_json(node, _fields(group, _GROUP_VALUES) | {"settings": stored_names.settings_as_dict(group.settings)})
    _put_array(node, "streams", group.streams)
    _put_arrays(node, "state", group.state)
    warmup = _put_arrays(node, "warmup", {"orders": group.warmup.orders})
    _put_json(warmup, _fields(group.warmup, _WARMUP_VALUES) | {"settled": group.warmup.stationary})
    history: Arrays = {}
    if info := group.warmup.history:
        history = _fields(info, _HISTORY_ARRAYS) | _prefixed("samples.", stored_names.spelt(info.samples))
        history |= _prefixed("terms.", info.terms)
    _put_arrays(warmup, "history", history)
    if measured := group.accumulator:
        projections = _prefixed(_RANDOM_PROJECTION, stored_names.spelt(measured.random_projections))
        trace = _put_arrays(node, "trace", stored_names.spelt(measured.trace) | projections)
        trace.attrs["capacity"] = measured.trace_length
        _put_bins(node, "bins", measured.bins, stored_names.spelt(measured.bins.sums))
        _put_bins(node, "histogram", measured.histogram, measured.histogram.sums)
        _put_bins(node, "terms", measured.terms, measured.terms.sums)


def _put_bins(node: Any, name: str, bins: Bins[Any], sums: Arrays) -> None:
    _put_arrays(node, name, sums).attrs.update({key: x for key, x in vars(bins).items() if key != "sums"})


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: x for name, x in arrays.items()}


def _with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays that `_prefixed` named, under their own names."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _get_fields(node: Node, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: node.get(name) for name in names}


def _get_bins(kind: Any, node: Node, sums: Mapping[Any, Any]) -> Any:
    names = [field.name for field in dataclasses.fields(kind) if field.name != "sums"]
    return kind(sums=sums, **{name: int(node.attributes[name]) for name in names})


def _get_accumulator(group: Node) -> Accumulator:
    bins, trace, histogram, terms = (group.children[name] for name in ("bins", "trace", "histogram", "terms"))
    scalars = {name: x for name, x in trace.arrays.items() if not name.startswith(_RANDOM_PROJECTION)}
    return Accumulator(
        bins=_get_bins(Bins, bins, stored_names.parsed(bins.arrays)),
        trace_length=int(trace.attributes["capacity"]),
        trace=stored_names.parsed(scalars),
        random_projections=stored_names.parsed(_with_prefix(_RANDOM_PROJECTION, trace.arrays)),
        histogram=_get_bins(OrderTable, histogram, histogram.arrays),
        terms=_get_bins(OrderTable, terms, terms.arrays),
    )


def _get_warmup(node: Node) -> Warmup:
    warmup = Warmup(orders=node.arrays["orders"], stationary=node.get("settled"), **_get_fields(node, _WARMUP_VALUES))
    if history := node.children["history"].arrays:
        warmup.history = Info(
            samples=stored_names.parsed(_with_prefix("samples.", history)),
            terms=_with_prefix("terms.", history),
            **{name: history[name] for name in _HISTORY_ARRAYS},
        )
    return warmup


def _get_group(node: Node, method: str) -> Group:
    return Group(
        streams=node.arrays["streams"],
        settings=stored_names.settings_from_dict(methods.settings_class(method), node.get("settings")),
        warmup=_get_warmup(node.children["warmup"]),
        state=node.children["state"].arrays,
        accumulator=_get_accumulator(node) if "bins" in node.children else None,
        **_get_fields(node, _GROUP_VALUES),
    )


def _get_warning(values: Mapping[str, Any]) -> RunWarning:
    tau = values.get("tau")
    return RunWarning(WarningKind(values["kind"]), values["message"], tuple(values["observables"]), tau and tuple(tau))


def _get_run(file: Node) -> tuple[Run, Summary]:
    estimates, extras = (
        {name.replace(_SLASH, "/"): Estimate(**node.arrays) for name, node in file.children[section].children.items()}
        for section in ("estimates", "extras")
    )
    warnings, incidents = (list(map(_get_warning, file.get(name))) for name in ("warning_details", "incident_details"))
    method, groups = str(file.attributes["method"]), file.children["groups"].children
    run = Run(
        Problem.from_dict(file.get("problem")),
        method,
        budget=Budget(**file.get("budget")),
        groups=[_get_group(groups[str(index)], method) for index in range(len(groups))],
        extras=extras,
        incidents=incidents,
        **_get_fields(file, _RUN_VALUES),
    )
    return run, Summary(estimates, warnings, **_get_fields(file, _SUMMARY_VALUES))
