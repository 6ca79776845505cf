"""The files that earlier releases wrote, and the checks that their tests share."""

import atexit
import shutil
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import jax.numpy as jnp
from reference import DATA, assert_matches, derivative_names

import jaxqmc

FIRST, SECOND = DATA / "release-0.1", DATA / "release-0.2"


@cache
def unpacked():
    """A temporary folder with the second release's runs. All tests share it, so copy a file before you resume it."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(SECOND / "runs.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return Path(folder)


def doublon(green):
    """The function of G that the stored runs measured: ⟨n↑n↓⟩ on site 0."""
    density = jnp.eye(2) - green[:, 0, :, 0]
    return density[0, 0] * density[1, 1] - density[0, 1] * density[1, 0]


def ensemble(result):
    return {"beta": result.problem.beta, "projection": result.problem.projection}


def exact(result):
    """The exact values of all that a result has measured."""
    problem, options = result.problem, {"derivatives": bool(result.derivatives)}
    if problem.dynamics:
        options |= {"dynamics": True, "tau_points": problem.tau_points, "tau_max": problem.tau_max}
    solved = jaxqmc.simulate(problem.model, method="exact", **ensemble(result), **options)
    return {name: solved[name].mean for name in [*solved, *derivative_names(solved)]}


def assert_near_exact(result, others=(), step=""):
    names = [name for name in ("energy", "double_occupancy", "s_af_z", "binder") if name not in result.withheld]
    assert_matches(result, exact(result), [*names, *others], step)


def assert_holds(new, old):
    """Tables may have gained keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    else:
        assert new == old
