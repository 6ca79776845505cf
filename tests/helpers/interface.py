"""The public interface as plain data. With a release on the path, this script prints that release's interface.json."""

import argparse
import contextlib
import csv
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
from reference import DATA
from released import FIRST, unpacked

import jaxqmc
from jaxqmc import cli, scaling, studies

NAMES = {
    "jaxqmc": "chain square cubic honeycomb graph Lattice Hubbard Hubbard.hopping_matrices simulate resume load merge "
    "Result Result.resample Result.save Result.to_dict Estimate InputError RunError Interrupted scan reweight "
    "lattice Lattice.displacements Lattice.momenta Result.function search extrapolate spectrum",
    "jaxqmc.studies": "status submit Status",
    "jaxqmc.scaling": "fit crossings read_table read_runs Data Fit Fit.loss Fit.collapsed Fit.scaling_function "
    "Fit.to_dict Crossing",
    "jaxqmc.plots": "against warmup collapse lattice correlation structure_factor extrapolation spectrum",
    "jaxqmc.lctaux": "prepare init step observables",
    "jaxqmc.ctint": "prepare init step observables",
    "jaxqmc.limits": "xxz_couplings honeycomb_critical_U",
}
ONLY_RETURNED = {"Lattice", "Result", "Fit", "Crossing", "InputError", "Interrupted"}
"""Classes that users do not construct."""
HOMONYMS = {"Lattice": {"basis", "built_in", "cell", "crossings", "orbitals", "periodic", "steps", "vectors"}}
"""Internal attributes whose names the manual quotes in another sense."""
RING = "--lattice chain --size 4 --U 2 --t-down 0.5"
RINGS = {"lattice": "chain", "size": [2, 4], "U": 8, "t_down": 0.05, "temperature": [0.02, 0.1], "method": "exact"}
"""A study whose Binder ratios cross."""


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
    curve = jaxqmc.reweight(jaxqmc.load(FIRST / "thermal.h5"), "energy")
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


def keys(*words):
    return paths(json.loads(printed(*words, "--json")))


def columns(*words):
    return next(csv.reader(printed(*words, "--csv").splitlines()))


def run_outputs():
    """The JSON keys and CSV columns of new runs."""
    chains = "--sweeps 260 --workers 1 --chains 1"
    runs = {"lctaux": f"--beta 2 {chains}", "projector": f"--projection 20 {chains}"}
    runs |= {method: f"--beta 2 --method {method} {chains}" for method in ("ctint", "exact")}
    everything = "--method exact --derivatives --dynamics --tau-points 9"
    runs |= {"exact thermal": f"--beta 2 {everything}", "exact ground state": f"--projection 20 {everything}"}
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, words in runs.items():
            path = Path(folder, f"{name}.h5")
            found[f"run {name}"] = keys(*f"run {RING} {words}".split(), "--out", path)
            found[f"csv {name}"] = columns("report", path)
        found["resume"] = keys("resume", Path(folder, "lctaux.h5"), "--sweeps", 10, "--workers", 1)
    return found


def file_outputs():
    """The JSON keys and CSV columns of the commands that read runs.

    Which derivatives and gaps a short run withholds depends on its chain. So those keys come from stored bins, which
    `--merge` analyses anew.
    """
    files, runs = [FIRST / "thermal.h5", FIRST / "thermal-U3.h5"], unpacked()
    projectors = [runs / "short-projection.h5", runs / "projector.h5"]
    found = {
        "report": keys("report", *files),
        "reweight": keys("reweight", *files, "--observable", "energy"),
        "scan": keys("scan", FIRST / "study.toml", "--status"),
        "extrapolate": keys("extrapolate", *projectors, "--observable", "s_af_z"),
        "csv cell": columns("report", DATA / "format-2" / "cell.h5"),
        "report cell": keys("report", DATA / "format-2" / "cell.h5"),
    }
    stored = [runs / f"{name}.h5" for name in ("derivatives", "late-times", "ground-state", "short-entropy")]
    for path in (*stored, DATA / "format-2" / "gaps.h5"):
        found[f"merge {path.stem}"] = keys("report", path, "--merge")
        found[f"csv {path.stem}"] = columns("report", path, "--merge")
    return found


def spectrum_outputs():
    """The JSON keys and CSV columns of spectra, and the names of the exported files."""
    exact, sampled = (unpacked() / f"{name}.h5" for name in ("exact", "ground-state"))
    with tempfile.TemporaryDirectory() as folder:
        printed("spectrum", sampled, "--export", folder)
        exported = {path.name for path in Path(folder).iterdir()}
    return {
        "spectrum exact": keys("spectrum", exact),
        "spectrum sampled": keys("spectrum", sampled, "--channel", "up", "--path", "1/4"),
        "csv spectrum": columns("spectrum", exact),
        "spectrum export": exported,
    }


def search_outputs():
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "rings.toml")
        study.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in RINGS.items()))
        return {"search": keys("search", study, "--steps", 2)}


def lattice_outputs():
    """This command prints text alone, so these are the labels of its lines and the headings of its columns."""
    return {"lattice": set(re.findall(r"[A-Za-z_]+", printed("lattice", DATA / "lattices" / "anderson.toml")))}


def benchmark_outputs():
    return {"benchmark": keys(*f"benchmark {RING} --beta 2 --workers 1 --seconds 0.1 --device cpu".split())}


def binder():
    size, x = (grid.ravel() for grid in np.meshgrid([8, 16, 32], np.linspace(0.9, 1.1, 11)))
    y = 2 - np.tanh((x - 1) * size / 3) + 0.01 * np.random.default_rng(0).standard_normal(len(x))
    return size, x, y, np.full(len(x), 0.01)


def fit_outputs():
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "binder.dat"), np.transpose(binder()))
        return {"fit": keys("fit", path, "--fix", "exponent=0")}


OUTPUTS = (run_outputs, file_outputs, spectrum_outputs, search_outputs, lattice_outputs, fit_outputs, benchmark_outputs)


def instances():
    """An object of each class whose attributes the manual lists."""
    result = jaxqmc.load(FIRST / "thermal.h5")
    data = scaling.Data(*binder(), name="binder", dimensionless=True)
    fit = scaling.fit(data)
    with tempfile.TemporaryDirectory() as folder:
        search = jaxqmc.search(RINGS, steps=0, out=folder)
    return {
        "Result": result,
        "Problem": result.problem,
        "Hubbard": result.problem.model,
        "Lattice": result.problem.model.lattice,
        "Estimate": result["energy"],
        "Curve": jaxqmc.reweight(result, "energy"),
        "Status": studies.status(FIRST / "study.toml")[0],
        "Data": data,
        "Fit": fit,
        "Parameter": fit["nu"],
        "Stability": fit.stability[0],
        "Collapsed": fit.collapsed(),
        "Crossing": scaling.crossings(data)[0],
        "Search": search,
        "Search.crossings": search.crossings[0],
        "Spectrum": jaxqmc.spectrum(jaxqmc.load(unpacked() / "exact.h5")),
    }


if __name__ == "__main__":
    manual = "".join(page.read_text() for page in (Path(jaxqmc.__file__).parents[1] / "docs").rglob("*.md"))
    quoted = set(re.findall(r"[a-zA-Z]\w*", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    found = {name: x for outputs in OUTPUTS for name, x in outputs().items()}
    outputs = {name: sorted(x) if isinstance(x, set) else x for name, x in found.items()}
    attributes = {
        name: sorted(quoted & set(dir(thing)) - {*dir(tuple), *HOMONYMS.get(name, ())})
        for name, thing in instances().items()
    }
    json.dump({"signatures": signatures(), "flags": flags(), "outputs": outputs, "attributes": attributes}, sys.stdout)
