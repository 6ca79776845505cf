"""How these files were made, with commit 1a613c8 on the path. They stand for users' files: never make them again.

The runs are packed into runs.tar.xz, since most of a small HDF5 file is padding. interface.json is what
tests/helpers/interface.py printed afterwards.
"""

import dataclasses
import json
import shutil
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import h5py
import jax.numpy as jnp
import numpy as np

import jaxqmc
from jaxqmc.runs import driver
from jaxqmc.runs.chains.walker import Walker
from jaxqmc.runs.workers.job import Loss, work
from jaxqmc.runs.workers.stopping import Stop

HERE = Path(__file__).parent
FIRST = HERE.parent / "release-0.1"
RUNS = Path(tempfile.mkdtemp())


def ring(U=2.0):
    return jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=0.5)


def doublon(green):
    density = jnp.eye(2) - green[:, 0, :, 0]
    return density[0, 0] * density[1, 1] - density[0, 1] * density[1, 0]


def run(name, model=None, **options):
    ensemble = {} if "projection" in options else {"beta": 2.0}
    options = ensemble | {"sweeps": 260, "workers": 1, "chains": 1} | options
    return jaxqmc.simulate(model or ring(), out=RUNS / f"{name}.h5", **options)


def load(*names):
    return [jaxqmc.load(RUNS / f"{name}.h5") for name in names]


@contextmanager
def stopped_when(condition):
    """Advance one sweep at a time, and stop as at a wall-time limit once condition(problem, group) holds."""
    advance, met = Walker.advance, []

    def one_sweep(walker, _):
        outcome = advance(walker, 1)
        met.append(condition(walker.problem, walker.group))
        return outcome

    with mock.patch.object(Walker, "advance", one_sweep), mock.patch.object(Stop, "__call__", lambda _: any(met)):
        yield
    assert any(met)


def dying(job, _):
    """The messages of a worker that is killed after a checkpoint at 130 sweeps."""
    job.budget = dataclasses.replace(job.budget, sweeps=130)
    yield from work(job, lambda: False)
    yield Loss([0], "killed by SIGKILL")


run("thermal")
run("thermal-seed1", seed=1)
run("thermal-U3", ring(3.0))
run("ctint", method="ctint")
run("derivatives", derivatives=True, sweeps=100)
run("projector", projection=20.0, seed=1)
run("short-projection", projection=2.0, sweeps=100)
run("ground-state", projection=20.0, derivatives=True, dynamics=True, tau_points=9, tau_max=2.0, sweeps=80)
run("exact", method="exact", derivatives=True, dynamics=True, tau_points=9, sweeps=None, chains=None)
# One function is an array, whose name begins like those of other stored samples. One has heavy tails.
functions = {"doublon": doublon, "shorter_row": lambda green: green[0, 0, 0]}
run("functions", functions=functions | {"wild": lambda green: jnp.tan(1000 * doublon(green)) ** 2}, sweeps=400)

# Runs with warnings.
run("warnings", projection=2.0, sweeps=24, target_error={"energy": 1e-6})
run(
    "late-times",
    jaxqmc.Hubbard(jaxqmc.chain(4, "antiperiodic"), 2.0),
    beta=10.0,
    dynamics=True,
    tau_points=9,
    sweeps=100,
)
run("short-entropy", entropy=True, sweeps=100)
shutil.rmtree(RUNS / "short-entropy.h5.entropy")
with mock.patch.object(driver, "work", dying):
    run("dead-worker")

# Interrupted runs.
for name, method in (("warmup", "lctaux"), ("warmup-ctint", "ctint")):
    with stopped_when(lambda _, group: group.warmup.sweeps == 37):
        run(name, method=method)
    with h5py.File(RUNS / f"{name}.h5") as file:
        assert 0 < len(file["groups/0/warmup/history/order"]) < 37
with stopped_when(lambda _, group: group.sweeps == 20):
    run("searching", projection="auto")
with stopped_when(lambda _, group: len(list(RUNS.glob("entropy.h5.entropy/*.h5"))) == 3 and group.sweeps == 20):
    run("entropy", entropy=True, sweeps=1000)

# A study that was cut short: one point is finished, one is half done, and one is new.
study = shutil.copy(FIRST / "study.toml", RUNS)
jaxqmc.scan(study, U=2)
with stopped_when(lambda _, group: group.sweeps == 130):
    jaxqmc.scan(study, U=3)

# Files of format version 1, after this release has had them.
jaxqmc.load(FIRST / "projector.h5").save(RUNS / "version-1-saved.h5")
jaxqmc.merge([FIRST / "projector.h5", RUNS / "projector.h5"]).save(RUNS / "version-1-merged.h5")
jaxqmc.resume(shutil.copy(FIRST / "projector.h5", RUNS / "version-1-resumed.h5"), sweeps=130, workers=1)
jaxqmc.resume(
    shutil.copy(FIRST / "functions.h5", RUNS / "version-1-functions.h5"),
    sweeps=130,
    workers=1,
    functions={"doublon": doublon, "s_cdw": lambda green: 7 + doublon(green)},
)


def numbers(estimate):
    return [float(estimate.mean), float(estimate.error)]


def analysis(names):
    """What a merge finds in the bins: the mean, error and bias of each scalar, and the norms of each array."""
    merged = jaxqmc.merge(load(*names))
    slopes = [f"d{name}/d{parameter}" for parameter, each in merged.derivatives.items() for name in each]
    scalars = [name for name in [*merged, *slopes] if not np.ndim(merged[name].mean)]
    return {
        "scalars": {name: [*numbers(merged[name]), float(merged[name].bias)] for name in scalars},
        "arrays": {
            name: [float(np.linalg.norm(x)) for x in (merged[name].mean, merged[name].error)]
            for name in merged
            if name not in scalars
        },
        "warnings": merged.warnings,
        "withheld": list(merged.withheld),
        "finished": merged.finished,
    }


results = {path.stem: jaxqmc.load(path) for path in sorted(RUNS.glob("*.h5"))}
merges = [[name] for name, result in results.items() if result.sweeps]
merges += [["thermal", "thermal-seed1"], ["projector", "version-1-saved"]]
reweightings = [(["thermal", "thermal-U3"], 2.5), *(([x], 2.1) for x in ("ctint", "projector", "version-1-merged"))]
curves = [(names, U, jaxqmc.reweight(load(*names), "double_occupancy")) for names, U in reweightings]
grids = [
    {"lattice": "chain", "size": 4, "U": 2, "projection": "auto", "dynamics": True, "tau_points": 9, "tau_max": 2.5},
    {"lattice": "bilayer", "size": 2, "U": -2, "beta": 1, "set": {"t_perp": [0.1, 2]}, "derivatives": True},
    {"lattice": "square", "size": 4, "boundary": "periodic,antiperiodic", "U": 4, "beta": 1, "entropy": True},
]
values = {
    "reports": {name: {k: x for k, x in result.to_dict().items() if k != "arrays"} for name, result in results.items()},
    "merged": {"+".join(names): analysis(names) for names in merges},
    "reweighted": [[names, U, numbers(x.estimate(U)), numbers(x.derivative(U))] for names, U, x in curves],
    "extrapolated": {
        name: numbers(jaxqmc.extrapolate(load("short-projection", "projector"), name)) for name in ("energy", "s_af_z")
    },
    "names": [[keys, [x.path.name for x in jaxqmc.studies.status(keys, out="none")]] for keys in grids],
}
with tarfile.open(HERE / "runs.tar.xz", "w:xz") as archive:
    for path in sorted([*RUNS.rglob("*.h5"), Path(study)]):
        archive.add(path, path.relative_to(RUNS))
(HERE / "values.json").write_text(json.dumps(values) + "\n")
