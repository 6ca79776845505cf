"""The defaults suit any unit of energy."""

import numpy as np
import pytest

import jaxqmc
from jaxqmc import studies
from jaxqmc.runs.options import Options
from jaxqmc.runs.planning import Request


def ring(unit):
    return jaxqmc.Hubbard(jaxqmc.chain(4), 4 * unit, unit, unit / 2)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_first_projection_and_the_times_scale(unit):
    for options in ({}, {"dynamics": True}):
        usual, scaled = (Request.of(ring(x), Options.checked({"projection": "auto"} | options)) for x in (1.0, unit))
        assert scaled.problem.time * unit == pytest.approx(usual.problem.time)
        np.testing.assert_allclose(scaled.problem.tau * unit, usual.problem.tau)
        assert scaled.settings().windows == usual.settings().windows


def test_no_absolute_floor_widens_a_derivative():
    result = jaxqmc.simulate(ring(1e6), beta=3e-6, derivatives=True, sweeps=300, workers=1, chains=1)
    exact = jaxqmc.simulate(ring(1e6), beta=3e-6, derivatives=True, method="exact")["dchi_uniform_z/dt_down"].mean
    found = result["dchi_uniform_z/dt_down"]
    assert abs(found.mean - exact) < 4 * found.error < abs(exact)


def test_runs_with_the_default_times_of_format_2_go_on(tmp_path):
    study = {"lattice": "chain", "size": 4, "U": 40, "t_up": 10, "t_down": 5, "projection": 20, "method": "exact"}
    study |= {"dynamics": True, "out": tmp_path}
    jaxqmc.scan(study, tau_max=5)
    (status,) = studies.status(study)
    assert (status.state, status.result.problem.tau_max) == ("finished", 5)
    again = jaxqmc.simulate(ring(10), projection=20, method="exact", dynamics=True, out=status.path, resume=True)
    assert again.problem.tau_max == 5
    assert jaxqmc.scan(study, out=tmp_path / "new")[0].problem.tau_max == 1
