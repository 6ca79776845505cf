"""Imports point one way through the package, and each thing is described in one place."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxqmc

ROOT = Path(jaxqmc.__file__).parent
LAYERS = [
    ["support"],
    ["models", "limits", "run_warnings"],
    ["operators"],
    ["observables"],
    ["sampling"],
    ["methods", "stored_names"],
    ["statistics"],
    ["record"],
    ["dynamics", "entropy", "health"],
    ["projection"],
    ["derivatives"],
    ["own_loop"],
    ["lctaux", "ctint", "exact"],
    ["summary"],
    ["storage"],
    ["results"],
    ["runs"],
    ["studies", "reweighting", "scaling", "spectra", "traps", "functional"],
    ["plots"],
    ["cli"],
    ["__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported(module):
    """Every dotted name that a module imports, inside functions and for type checking too."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    names = [name.removeprefix("jaxqmc.") for name in imported(module) if name.startswith("jaxqmc")]
    return {name if name in SOURCES else name.rpartition(".")[0] for name in names}


def top(module):
    return module.partition(".")[0]


def within(*parts):
    return [module for module in SOURCES if top(module) in parts]


def test_imports_point_upward():
    for module in SOURCES:
        for other in own_imports(module):
            assert top(other) == top(module) or RANK[top(other)] < RANK[top(module)], f"{module} imports {other}"


def test_there_is_no_cycle():
    order = list(graphlib.TopologicalSorter({module: own_imports(module) for module in SOURCES}).static_order())
    assert set(order) == set(SOURCES)


@pytest.mark.parametrize(
    ("parts", "forbidden"),
    [
        (
            ("support", "models", "observables", "statistics", "record", "dynamics", "projection", "derivatives"),
            ("jax", "subprocess", "multiprocessing"),
        ),
        (
            ("exact", "summary", "storage", "results"),
            ("jax", "subprocess", "multiprocessing"),
        ),
        (("lctaux", "ctint", "exact"), ("time", "h5py", "pathlib", "logging")),
        (("reweighting", "scaling", "spectra", "traps", "plots"), ("jaxqmc.runs", "jaxqmc.lctaux", "jaxqmc.ctint")),
    ],
)
def test_layers_keep_to_their_jobs(parts, forbidden):
    for module in within(*parts):
        for name in imported(module):
            assert not f"{name}.".startswith(tuple(f"{x}." for x in forbidden)), f"{module} imports {name}"


def test_only_results_looks_inside_a_result():
    for module in set(SOURCES) - set(within("results")):
        names = {node.attr for node in ast.walk(SOURCES[module]) if isinstance(node, ast.Attribute)}
        assert "_run" not in names, module
    for module in set(SOURCES) - set(within("results", "runs")):
        assert not any(name.endswith(".record_of") for name in imported(module)), module


def test_the_driver_knows_no_sampler_and_only_planning_knows_the_exact_solver():
    for module in within("runs", "results", "summary", "record"):
        allowed = {"exact"} if module == "runs.planning" else set()
        assert {top(other) for other in own_imports(module)} & {"lctaux", "ctint", "exact"} == allowed, module


def test_stored_names_and_old_formats_stay_in_the_file_layer():
    def users(name):
        return {module for module in SOURCES if name in own_imports(module)}

    assert users("stored_names") == {"storage.hdf5", "results.formatting", "own_loop"}
    assert users("storage.migration") == {"storage.hdf5"}


def test_only_models_knows_lattices_by_name():
    for module in set(SOURCES) - set(within("models")):
        words = {node.value for node in ast.walk(SOURCES[module]) if isinstance(node, ast.Constant)}
        assert not words & {"honeycomb", "square", "cubic", "graph"}, module


@pytest.mark.parametrize("name", ["projector", "ctint"])
def test_merging_and_resampling_need_no_jax(name):
    path = ROOT.parent / "tests" / "data" / "release-0.1" / f"{name}.h5"
    code = f"import sys, jaxqmc; jaxqmc.merge([{str(path)!r}]).resample('energy'); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
