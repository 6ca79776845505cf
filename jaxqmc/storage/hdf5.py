"""The HDF5 format, as docs/file-format.md describes it."""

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

from jaxqmc.models.hubbard import Problem
from jaxqmc.projection.bias import UNCHECKED
from jaxqmc.record import Budget, Group, Run, Warmup
from jaxqmc.statistics.accumulator import Accumulator
from jaxqmc.statistics.bins import Bins, OrderTable
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.summary import Summary
from jaxqmc.support import files
from jaxqmc.support.arrays import Arrays
from jaxqmc.support.errors import InputError

FORMAT, FORMAT_VERSION = "jaxqmc", 2
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
CONVENTIONS = (
    "H = -sum t_s (c+ c + h.c.) + U sum (n_up - 1/2)(n_down - 1/2) at half filling; S^z = (n_up - n_down)/2; "
    "energies are per site; projection is the whole projection time; a periodic direction of length 2 has a "
    "double bond; errors are one standard error; tau is in sweeps, and 1/2 for independent ones"
)
_LARGEST_PACKED = 2**19
_SLASH = "|"
"""Stands for the slash in the name of a derivative, which HDF5 would take for a path."""
_GROUP_VALUES = (
    "options",
    "settings",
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
_WARMUP_VALUES = ("requested", "sweeps", "stretch", "stretches", "done", "settled")
_RUN_VALUES = ("seeds", "functions", "incidents", "entropy", "automatic", "searching")
_SINCE_VERSION_2 = ("device", "projection", "automatic", "searching")
"""An earlier file leaves these at their defaults."""
_SUMMARY_VALUES = ("warnings", "withheld", "diagnostics", "finished")


def write(path: Path, run: Run, summary: Summary) -> None:
    """Replace `path` atomically. It is built in memory, as HDF5 does not recover from a failed write."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, conventions=CONVENTIONS, method=run.method)
        values = {"problem": run.problem.to_dict(), "budget": vars(run.budget), "versions": _versions()}
        file.attrs.update({name: json.dumps(value) for name, value in values.items()})
        _put_values(file, run, _RUN_VALUES)
        _put_values(file, summary, _SUMMARY_VALUES)
        for section, estimates in (("estimates", summary.estimates), ("extras", run.extras)):
            node = file.create_group(section, track_order=True)
            for name, estimate in estimates.items():
                _put_arrays(node, name.replace("/", _SLASH), vars(estimate))
        groups = file.create_group("groups")
        for index, group in enumerate(run.groups):
            _put_group(groups.create_group(str(index)), group)
    files.replace(path, image.getvalue())


def read(path: Path, states: bool) -> tuple[Run, Summary]:
    """The run in `path`, with the chains' states only if they are asked for."""

    def parse(handle: BinaryIO) -> tuple[Run, Summary]:
        if handle.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            raise InputError(f"{path} is not a jaxqmc result: it is not an HDF5 file")
        try:
            # Given a handle, HDF5 takes no lock and sees one version of a file that is being replaced.
            with h5py.File(handle, "r") as file:
                _check_format(path, file)
                return _get_run(file, states)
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


def _put_values(node: Any, owner: object, names: tuple[str, ...]) -> None:
    for name in names:
        node.attrs[name] = json.dumps(getattr(owner, name), default=lambda scalar: scalar.item())


def _get_values(node: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: json.loads(node.attrs[name]) for name in names if name in node.attrs or name not in _SINCE_VERSION_2}


def _put_array(node: Any, name: str, array: Any) -> None:
    """Empty slots, unseen orders and repeated values are most of many arrays. Large bins are not worth the time."""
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


def _get_arrays(node: Any) -> Arrays:
    return {name: dataset[()] for name, dataset in node.items()}


def _put_group(node: Any, group: Group) -> None:
    _put_values(node, group, _GROUP_VALUES)
    _put_array(node, "streams", group.streams)
    _put_arrays(node, "state", group.state)
    warmup = _put_arrays(node, "warmup", {"orders": group.warmup.orders})
    _put_values(warmup, group.warmup, _WARMUP_VALUES)
    _put_arrays(warmup, "history", group.warmup.history)
    if accumulator := group.accumulator:
        _put_arrays(node, "trace", accumulator.trace).attrs["capacity"] = accumulator.trace_length
        for name, bins in (
            ("bins", accumulator.bins),
            ("histogram", accumulator.histogram),
            ("terms", accumulator.terms),
        ):
            _put_arrays(node, name, bins.sums).attrs.update({k: v for k, v in vars(bins).items() if k != "sums"})


def _get_bins(kind: Any, node: Any) -> Any:
    names = [field.name for field in dataclasses.fields(kind) if field.name != "sums"]
    return kind(sums=_get_arrays(node), **{name: int(node.attrs[name]) for name in names})


def _get_group(node: Any, states: bool) -> Group:
    warmup = Warmup(
        orders=node["warmup/orders"][()],
        history=_get_arrays(node["warmup/history"]),
        **_get_values(node["warmup"], _WARMUP_VALUES),
    )
    group = Group(streams=node["streams"][()], warmup=warmup, **_get_values(node, _GROUP_VALUES))
    if states:
        group.state = _get_arrays(node["state"])
    if "bins" in node:
        group.accumulator = Accumulator(
            _get_bins(Bins, node["bins"]),
            int(node["trace"].attrs["capacity"]),
            _get_arrays(node["trace"]),
            _get_bins(OrderTable, node["histogram"]),
            _get_bins(OrderTable, node["terms"]),
        )
    return group


def _get_run(file: Any, states: bool) -> tuple[Run, Summary]:
    estimates, extras = (
        {name.replace(_SLASH, "/"): Estimate(**_get_arrays(node)) for name, node in file[section].items()}
        for section in ("estimates", "extras")
    )
    run = Run(
        Problem.from_dict(json.loads(file.attrs["problem"])),
        str(file.attrs["method"]),
        budget=Budget(**json.loads(file.attrs["budget"])),
        groups=[_get_group(file[f"groups/{index}"], states) for index in range(len(file["groups"]))],
        extras=extras,
        **_get_values(file, _RUN_VALUES),
    )
    summary = Summary(estimates, **_get_values(file, _SUMMARY_VALUES))
    if file.attrs["format_version"] == 1 and run.problem.ground_state and run.sweeps:
        summary.warnings.append(UNCHECKED)
    return run, summary
