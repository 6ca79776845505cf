"""How these files were made, with commit c2b8c78 on the path. They stand for users' files: never make them again."""

import json
from functools import partial
from pathlib import Path
from unittest import mock

import jax.numpy as jnp

import jaxqmc
from jaxqmc.runs.stopping import Stop

HERE = Path(__file__).parent


def ring(U=2.0):
    return jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=0.5)


def doublon(green):
    density = jnp.eye(2) - green[:, 0, :, 0]
    return density[0, 0] * density[1, 1] - density[0, 1] * density[1, 0]


def run(name, model=None, **options):
    options = {"beta": 2.0, "sweeps": 260, "workers": 1, "chains": 1} | options
    return jaxqmc.simulate(model or ring(), out=HERE / f"{name}.h5", **options)


run("thermal")
run("thermal-seed1", seed=1)
run("thermal-U3", ring(3.0))
run("attractive", ring(-2.0))
run("projector", beta=None, projection=20.0)
run("ctint", method="ctint")
run("exact", method="exact", sweeps=None, chains=None)
run("entropy", entropy=True, sweeps=430)
run("functions", functions={"doublon": doublon, "s_cdw": lambda green: 7 + doublon(green)})
for name, method in (("warmup", "lctaux"), ("warmup-ctint", "ctint")):
    with mock.patch.object(Stop, "__call__", lambda _, go=partial(next, iter([False] * 5), True): go()):
        assert run(name, method=method).sweeps == 0

# A study that was cut short: one point is finished, one is half done, and the others are new.
jaxqmc.scan(HERE / "study.toml", U=2, gamma=-0.45)
jaxqmc.scan(HERE / "study.toml", U=3, gamma=-0.45, sweeps=130)

reports = {path.stem: jaxqmc.load(path).to_dict() for path in sorted(HERE.glob("*.h5"))}
curve = jaxqmc.reweight([jaxqmc.load(HERE / f"{name}.h5") for name in ("thermal", "thermal-U3")], "double_occupancy")
merged = jaxqmc.merge([HERE / "thermal.h5", HERE / "thermal-seed1.h5"])
grid = {"lattice": ["chain", "honeycomb"], "boundary": ["periodic", "open"], "size": 2, "U": [-0.1, 1e-7]}
grids = [
    grid | {"temperature": 0.3, "t_up": 2, "seed": 3},
    grid | {"projection": 40, "method": ["lctaux", "exact"], "t_down": 0, "windows": 64},
    {"lattice": "square", "size": "4x2", "U": 4, "beta": 1, "method": "ctint", "delta_tau": 0.5, "delta_r": 2},
]
values = {
    "reports": {name: {key: x for key, x in report.items() if key != "arrays"} for name, report in reports.items()},
    "merged": {name: [float(merged[name].mean), float(merged[name].error)] for name in ("energy", "binder")},
    "reweighted": [[float(x.mean), float(x.error)] for x in (curve.estimate(2.5), curve.derivative(2.5))],
    "names": [[keys, [x.path.name for x in jaxqmc.studies.status(keys, out="none")]] for keys in grids],
}
(HERE / "values.json").write_text(json.dumps(values) + "\n")
