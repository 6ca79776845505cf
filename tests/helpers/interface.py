"""The public interface as plain data. With commit c2b8c78 on the path, this script wrote release-0.1/interface.json."""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
from functools import reduce
from pathlib import Path

import numpy as np

import jaxqmc
from jaxqmc import cli, scaling, studies

RELEASE = Path(__file__).parents[1] / "data" / "release-0.1"
NAMES = {
    "jaxqmc": "chain square cubic honeycomb graph Lattice Hubbard Hubbard.hopping_matrices simulate resume load merge "
    "Result Result.resample Result.save Result.to_dict Estimate InputError RunError Interrupted scan reweight",
    "jaxqmc.studies": "status submit Status",
    "jaxqmc.scaling": "fit crossings read_table read_runs Data Fit Fit.loss Fit.collapsed Fit.scaling_function "
    "Fit.to_dict Crossing",
    "jaxqmc.plots": "against warmup collapse",
    "jaxqmc.lctaux": "prepare init step observables",
    "jaxqmc.ctint": "prepare init step observables",
    "jaxqmc.limits": "xxz_couplings honeycomb_critical_U",
}
ONLY_RETURNED = {"Lattice", "Result", "Fit", "Crossing", "InputError", "Interrupted"}
"""Classes that users do not construct."""


def signature(function):
    """The name, kind and default of each argument."""
    arguments = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in arguments]


def signatures():
    found = {}
    for module, names in NAMES.items():
        for name in names.split():
            thing = reduce(getattr, name.split("."), importlib.import_module(module))
            found[f"{module}.{name}"] = [] if name in ONLY_RETURNED else signature(thing)
    curve = jaxqmc.reweight(jaxqmc.load(RELEASE / "thermal.h5"), "energy")
    methods = ("__call__", "estimate", "derivative", "crossing")
    return found | {f"Curve.{name}": signature(getattr(curve, name)) for name in methods}


def flags():
    """For each command and flag: how many values it takes, whether it repeats, and whether it is required."""
    (commands,) = (x for x in cli._parser()._actions if isinstance(x, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [x.nargs, isinstance(x, argparse._AppendAction), x.required]
        for command, parser in {"jaxqmc": cli._parser(), **commands.choices}.items()
        for x in parser._actions
        for flag in x.option_strings or ([] if x is commands else ["ARGUMENT"])
    }


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        assert cli.main(list(map(str, words))) == 0
    return output.getvalue()


def paths(value, prefix=""):
    """Every key of a JSON value, with those that lead to it."""
    if isinstance(value, list):
        return {path for item in value for path in paths(item, f"{prefix}[]")}
    if isinstance(value, dict):
        return {path for key, x in value.items() for path in (f"{prefix}.{key}", *paths(x, f"{prefix}.{key}"))}
    return set()


def run_outputs():
    """The JSON keys and CSV columns of the commands that make and read runs."""
    ring = "run --lattice chain --size 4 --U 2 --t-down 0.5 --sweeps 260 --workers 1 --chains 1"
    runs = {"lctaux": "--beta 2", "projector": "--projection 20"}
    runs |= {method: f"--beta 2 --method {method}" for method in ("ctint", "exact")}
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, words in runs.items():
            path = Path(folder, f"{name}.h5")
            found[f"run {name}"] = paths(json.loads(printed(*f"{ring} {words}".split(), "--out", path, "--json")))
            found[f"csv {name}"] = printed("report", path, "--csv").splitlines()[0].split(",")
    files = [RELEASE / "thermal.h5", RELEASE / "thermal-U3.h5"]
    commands = {
        "report": ["report", *files],
        "reweight": ["reweight", *files, "--observable", "energy"],
        "scan": ["scan", RELEASE / "study.toml", "--status"],
    }
    return found | {name: paths(json.loads(printed(*words, "--json"))) for name, words in commands.items()}


def binder():
    size, x = (grid.ravel() for grid in np.meshgrid([8, 16, 32], np.linspace(0.9, 1.1, 11)))
    y = 2 - np.tanh((x - 1) * size / 3) + 0.01 * np.random.default_rng(0).standard_normal(len(x))
    return size, x, y, np.full(len(x), 0.01)


def fit_outputs():
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "binder.dat"), np.transpose(binder()))
        return {"fit": paths(json.loads(printed("fit", path, "--fix", "exponent=0", "--json")))}


def instances():
    """An object of each class whose attributes the manual lists."""
    result = jaxqmc.load(RELEASE / "thermal.h5")
    data = scaling.Data(*binder(), name="binder", dimensionless=True)
    fit = scaling.fit(data)
    return {
        "Result": result,
        "Problem": result.problem,
        "Hubbard": result.problem.model,
        "Lattice": result.problem.model.lattice,
        "Estimate": result["energy"],
        "Curve": jaxqmc.reweight(result, "energy"),
        "Status": studies.status(RELEASE / "study.toml")[0],
        "Data": data,
        "Fit": fit,
        "Parameter": fit["nu"],
        "Stability": fit.stability[0],
        "Collapsed": fit.collapsed(),
        "Crossing": scaling.crossings(data)[0],
    }


if __name__ == "__main__":
    manual = "".join(page.read_text() for page in (Path(jaxqmc.__file__).parents[1] / "docs").glob("*.md"))
    quoted = set(re.findall(r"[a-zA-Z]\w*", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    outputs = {name: sorted(x) if isinstance(x, set) else x for name, x in (run_outputs() | fit_outputs()).items()}
    attributes = {name: sorted(quoted & set(dir(thing))) for name, thing in instances().items()}
    json.dump({"signatures": signatures(), "flags": flags(), "outputs": outputs, "attributes": attributes}, sys.stdout)
