"""The entropy and the free energy, against exact diagonalisation."""

import numpy as np
import pytest
from reference import CASES, assert_agrees, assert_matches, label, problem_of

import jaxqmc
from jaxqmc import entropy
from jaxqmc.models.problem import Problem

BETA = 3.0


def ring(U, t_down=0.4):
    return jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=t_down)


def run(model, sweeps=2000, **options):
    return jaxqmc.simulate(model, **{"beta": BETA, "sweeps": sweeps, "workers": 1, "chains": 1} | options)


def exact(U, t_down=0.4, beta=BETA):
    result = jaxqmc.simulate(ring(U, t_down), method="exact", beta=beta)
    return {name: result[name].mean for name in result}


@pytest.mark.parametrize(
    ("U", "t_down", "beta"),
    [(8, 0.15, 10), (4, 0, 4), (8, 0, 4), (16, 0, 5), (-3, 0.4, 3), (0, 0.5, 5)]
    + [pytest.param(8, 1, 40, marks=pytest.mark.slow)],
)
def test_the_quadrature_error_covers_the_true_one(U, t_down, beta):
    problem, truth = Problem(ring(U, t_down), beta), exact(U, t_down, beta)
    nodes = [exact(u, t_down, beta) for u, _ in entropy.auxiliary_runs(problem)]
    others = [jaxqmc.Estimate(node["double_occupancy"] - 0.25, 0) for node in nodes]
    found, _ = entropy.estimates(
        problem, np.full(3, truth["energy"]), np.zeros(3), np.full(3, truth["double_occupancy"] - 0.25), others
    )
    for name, estimate in found.items():
        assert abs(estimate.mean - truth[name]) <= estimate.error < 0.005


@pytest.mark.slow
@pytest.mark.platforms
def test_the_entropy_keeps_to_the_budget_and_survives_a_resume(tmp_path):
    path, values = tmp_path / "run.h5", exact(4.0, 0.0)
    first = run(ring(4.0, 0.0), 6000, entropy=True, out=path)
    assert_matches(first, values, ["entropy", "free_energy"], "first")
    assert first["entropy"].error <= 0.02
    others = [jaxqmc.load(other) for other in (tmp_path / "run.h5.entropy").glob("*.h5")]
    assert sum(result.sweeps for result in [first, *others]) == pytest.approx(6000, abs=4)
    assert first.finished and jaxqmc.load(path)["entropy"].mean == first["entropy"].mean

    assert not first.warnings

    resumed = jaxqmc.resume(path, sweeps=18_000)
    assert_matches(resumed, values, ["entropy", "free_energy"], "resumed")
    # Error bars this short scatter by 20%, so the expected ratio, 0.5, must lie well below the bound.
    assert resumed["entropy"].error < 0.8 * first["entropy"].error
    others = [jaxqmc.load(other) for other in (tmp_path / "run.h5.entropy").glob("*.h5")]
    assert sum(result.sweeps for result in others) == pytest.approx(0.7 * 24_000, abs=4)


def test_the_entropy_warns_if_its_auxiliary_runs_are_too_short():
    warnings = run(ring(4.0), 400, entropy=True).warning_details
    assert any(x.kind == "entropy_auxiliary" and "too short" in x.message for x in warnings)


def test_a_stop_before_the_auxiliary_runs_is_reported_and_resumed(tmp_path):
    path = tmp_path / "run.h5"
    run(ring(4.0), 600, out=path)
    stopped = run(ring(4.0), 2000, out=path, resume=True, entropy=True, wall_time=1e-6)
    assert "entropy" not in stopped and not stopped.finished and "auxiliary runs" in stopped.warnings[-1]
    assert jaxqmc.resume(path).finished
    assert_agrees(jaxqmc.load(path), exact(4.0), {"entropy": 0.05})


def test_the_entropy_needs_a_temperature():
    with pytest.raises(jaxqmc.InputError, match="finite temperature"):
        jaxqmc.simulate(ring(4.0), projection=10, entropy=True)


@pytest.mark.slow
@pytest.mark.parametrize("case", [c for c in CASES if c["beta"] and c["beta"] <= 5], ids=label)
def test_reference_entropies(case):
    problem = problem_of(case)
    # The entropy is β times a difference of energies, whose variance grows with |U|.
    sweeps = max(2000, round(2000 * problem.beta**2 * abs(problem.model.U)))
    assert_agrees(run(problem.model, sweeps, beta=problem.beta, entropy=True), case["values"], {"entropy": 0.01})
