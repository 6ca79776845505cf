"""On an accelerator, the points of a study that share a lattice run at the same time."""

import signal
from types import SimpleNamespace

import numpy as np
import pytest
import toy
from reference import assert_matches

import jaxqmc
from jaxqmc import studies
from jaxqmc.runs.chains import batch, walker
from jaxqmc.support import files

STUDY = {"lattice": "chain", "size": 4, "U": [1, 2, 3], "beta": 1, "method": "toy", "sweeps": 100, "chains": 4}


@pytest.fixture
def sizes(monkeypatch):
    """The number of points in each call of the compiled loop, with 0 for a point that ran by itself."""
    toy.register(monkeypatch)
    toy.install_accelerator(monkeypatch, "gpu")
    seen, run, advance = [], batch._run, walker.Walker.advance
    monkeypatch.setattr(batch, "_run", lambda walkers, calls: seen.append(len(calls)) or run(walkers, calls))
    monkeypatch.setattr(walker.Walker, "advance", lambda self, count: seen.append(0) or advance(self, count))
    return seen


def alone(result, **options):
    return toy.simulate(result.problem.model, **{"sweeps": 100, "chains": 4, "seed": result.seed} | options)


def assert_same_chains(first, second):
    """Under another vmap the last bits may differ."""
    (ours,), (theirs,) = first._run.groups, second._run.groups
    assert ours.settings == theirs.settings and first.sweeps == second.sweeps
    for key, sums in ours.accumulator.bins.sums.items():
        np.testing.assert_allclose(sums, theirs.accumulator.bins.sums[key], atol=1e-10)


def test_a_batch_gives_each_point_the_chains_that_it_would_have_had_alone(sizes, tmp_path):
    results = jaxqmc.scan(STUDY, size=[4, 6], capacity=115, out=tmp_path)
    assert max(sizes) == 3 and 0 not in sizes
    assert len({x.diagnostics["warmup_repeats"] for x in results}) > 1
    for result in results:
        assert result.finished and result.diagnostics["device"] == "gpu"
        assert_same_chains(result, alone(result, capacity=115))


def test_a_larger_budget_continues_old_points_beside_new_ones(sizes, tmp_path):
    jaxqmc.scan(STUDY, U=[1, 2], sweeps=40, out=tmp_path)
    results = jaxqmc.scan(STUDY, out=tmp_path)
    assert max(sizes) == 3 and 0 not in sizes
    for result in results:
        assert_same_chains(result, alone(result))


def test_the_points_share_the_default_chains_and_the_clock(sizes, tmp_path):
    results = jaxqmc.scan(
        STUDY | {"chains": None, "sweeps": None}, U=[1, 2, 3, 4], seconds=0.05, warmup=4, out=tmp_path
    )
    assert [x.diagnostics["chains"] for x in results] == [256] * 4 and max(sizes) == 4
    assert all(x.finished and x.diagnostics["sampling_seconds"] >= 0.05 for x in results)


def test_no_point_is_left_behind_by_its_repairs(sizes, tmp_path, monkeypatch):
    run, clock = batch._run, [0.0]

    def slowly(walkers, calls):
        clock[0] += 0.004 * max(int(call.sweeps) for call in calls)
        return run(walkers, calls)

    monkeypatch.setattr(batch, "_run", slowly)
    monkeypatch.setattr(batch, "time", SimpleNamespace(perf_counter=lambda: clock[0], process_time=lambda: clock[0]))
    results = jaxqmc.scan(STUDY | {"sweeps": None}, capacity=115, seconds=2, out=tmp_path)
    assert sum(x.diagnostics["overflow_repeats"] for x in results)
    assert min(x.sweeps for x in results) > 0.8 * max(x.sweeps for x in results)


def test_batches_are_of_nearly_equal_size(sizes, tmp_path):
    jaxqmc.scan(STUDY, U=list(range(1, 18)), sweeps=4, warmup=2, out=tmp_path)
    assert set(sizes) == {8, 9}


def test_each_point_stops_at_its_own_target(sizes, tmp_path):
    study = STUDY | {"U": 2, "rho": [0.0, 0.8], "sweeps": None, "target_error": {"energy": 0.05}}
    quick, slow = jaxqmc.scan(study, out=tmp_path)
    assert max(sizes) == 2 and 3 * quick.sweeps < slow.sweeps
    assert max(quick["energy"].error, slow["energy"].error) <= 0.05


def test_a_point_that_fails_or_is_in_use_does_not_hold_up_the_others(sizes, tmp_path, caplog):
    with pytest.raises(jaxqmc.RunError, match="1 of 2 points failed"):
        jaxqmc.scan(STUDY, U=2, drift=[0.0, 5.0], out=tmp_path / "failing")
    assert "one by one" in caplog.text
    assert studies.status(STUDY, U=2, drift=[0.0, 5.0], out=tmp_path / "failing")[0].state == "finished"
    with files.locked(studies.status(STUDY, out=tmp_path)[1].path):
        assert [x.problem.model.U for x in jaxqmc.scan(STUDY, out=tmp_path)] == [1, 3]


def test_ctrl_c_saves_every_point_of_a_batch(sizes, tmp_path, monkeypatch):
    keep = walker.Walker.keep

    def keep_and_interrupt(self, outcome):
        if self.group.sweeps and self.problem.model.U == 3:
            signal.raise_signal(signal.SIGINT)
        return keep(self, outcome)

    with monkeypatch.context() as patch, pytest.raises(jaxqmc.Interrupted):
        patch.setattr(walker.Walker, "keep", keep_and_interrupt)
        jaxqmc.scan(STUDY, sweeps=2000, warmup=8, out=tmp_path)
    assert all(0 < x.result.sweeps < 8000 for x in studies.status(STUDY, sweeps=2000, warmup=8, out=tmp_path))
    for result in jaxqmc.scan(STUDY, sweeps=2000, warmup=8, out=tmp_path):
        assert_same_chains(result, alone(result, sweeps=2000, warmup=8))


def test_the_cpu_takes_the_points_in_turn(sizes, tmp_path):
    jaxqmc.scan(STUDY, device="cpu", workers=1, out=tmp_path)
    assert set(sizes) == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"beta": [1, 4]}, {"beta": None, "projection": 30}, {"beta": 2, "method": "ctint"}]
)
def test_a_batch_of_a_real_sampler_agrees_with_the_exact_solver(sizes, tmp_path, options):
    study = STUDY | {"U": [2, 4], "t_down": 0.5, "method": "lctaux", "sweeps": 400} | options
    results = jaxqmc.scan(study, out=tmp_path)
    assert max(sizes) == len(results) and 0 not in sizes
    for index, result in enumerate(results):
        problem = result.problem
        exact = jaxqmc.simulate(problem.model, beta=problem.beta, projection=problem.projection, method="exact")
        assert_matches(result, {name: exact[name].mean for name in exact}, ["energy", "s_af_z", "szsz"], str(index))
