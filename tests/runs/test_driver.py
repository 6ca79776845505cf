"""The driver, with a toy method in this process."""

import json
import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy

import jaxqmc
from jaxqmc import InputError
from jaxqmc.results import queries
from jaxqmc.runs import resources
from jaxqmc.runs.chains import warmup
from jaxqmc.runs.workers import job, stopping
from jaxqmc.sampling.samples import Sample


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    toy.register(monkeypatch)


def test_a_run_gives_the_known_mean_error_and_tau():
    result = toy.simulate(sweeps=4000)
    energy = result["energy"]
    assert (result.sweeps, result.warnings, result.finished) == (8000, [], True)
    assert abs(energy.mean - 2) < 4 * energy.error
    assert energy.error == pytest.approx(np.sqrt(3 / 8000), rel=0.2)
    assert energy.tau == pytest.approx(1.5, rel=0.2)
    assert result["m2"].error == pytest.approx(0.1 * energy.error), "the control takes out all the noise"
    np.testing.assert_allclose(result["profile"].mean, energy.mean - 2 + np.arange(3))
    assert result.settings["tuned"] and result.sampling_cpu_seconds > 0


def test_the_table_of_terms_reweights_in_the_order():
    (table,) = queries.order_terms(toy.simulate(sweeps=4000))[0].tables
    tilt = 1.02 ** (table.orders - 100)
    energy, weight = (table.sums[name].sum(axis=0) @ tilt for name in ("energy", "weight"))
    assert energy / weight == pytest.approx(2 + 10 * np.log(1.02), abs=0.08)


def test_bins_do_not_depend_on_the_clock_even_with_void_sweeps(monkeypatch):
    options = {"sweeps": 600, "capacity": 110, "drift": 1e-6, "warmup": 2}
    usual = toy.simulate(**options)
    monkeypatch.setattr(job, "_BLOCK_SECONDS", 0.0)
    toy.assert_same_bins(usual, toy.simulate(**options))


def test_void_sweeps_are_counted_and_repeated_without_bias():
    free = toy.simulate(sweeps=3000, warmup=0)
    tight = toy.simulate(sweeps=3000, warmup=0, capacity=120, drift=1e-6)
    assert tight["energy"] == free["energy"]
    assert tight.diagnostics["overflow_repeats"] == (tight.settings["capacity"] - 120) / 5 > 0
    assert tight.diagnostics["drift_repeats"] == np.log2(1e-6 / tight.settings["drift"]) > 0
    assert 0 < tight.diagnostics["max_drift"] <= 1e-6
    assert "had to be repeated" in " ".join(toy.simulate(sweeps=100, warmup=0, capacity=80).warnings)


def test_what_cannot_be_repaired_is_refused_and_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match="cannot be repaired"):
        toy.simulate(drift=2.0, out=tmp_path / "run.h5")
    with pytest.raises(InputError, match="root keeps giving NaN"):
        toy.simulate(functions={"root": jnp.sqrt}, out=tmp_path / "run.h5")
    assert not (tmp_path / "run.h5").exists()


def test_the_grouping_of_chains_does_not_change_them():
    first = [
        toy.simulate(sweeps=50, warmup=0, chains=n)._run.groups[0].accumulator.trace[Sample("energy")]
        for n in (1, 2, 3)
    ]
    np.testing.assert_allclose(first[1][:, :1], first[0], atol=1e-12)
    np.testing.assert_allclose(first[2][:, :2], first[1], atol=1e-12)
    assert len(set(first[2][0])) == 3


def test_seeds_and_models_have_their_own_streams():
    other = jaxqmc.Hubbard(jaxqmc.chain(4), U=3.0)
    runs = toy.simulate(sweeps=20), toy.simulate(sweeps=20, seed=2**70), toy.simulate(other, sweeps=20)
    assert len({result["profile"].mean[0] for result in runs}) == 3


def test_warm_up_lasts_as_long_as_the_chains_need():
    quick, slow = toy.simulate(sweeps=10), toy.simulate(sweeps=10, rho=0.99, start=-100.0)
    assert quick.diagnostics["warmup_sweeps"] == 120
    assert len(slow.warmup) == 2 and slow.warmup[0][0] == 0
    assert abs(slow["energy"].mean - 2) < 3
    assert len(toy.simulate(sweeps=10, warmup=37).warmup[0]) == 37


def test_a_large_lattice_reuses_a_stretch_of_warm_up_unless_it_drifts():
    def sweeps(**options):
        model = jaxqmc.Hubbard(jaxqmc.chain(34), U=2.0)
        return toy.simulate(model, sweeps=10, chains=8, rho=0.6, **options).diagnostics["warmup_sweeps"]

    # The start is forgotten at once, or only after 20 sweeps, which is late in the second stretch.
    assert sweeps() == 8 + 32 and sweeps(start=-3e4) == 8 + 16 + 32


def test_a_head_start_is_one_sweep_that_is_never_measured_and_shortens_the_warm_up(monkeypatch, tmp_path):
    def run(**options):
        model = jaxqmc.Hubbard(jaxqmc.chain(66), U=2.0)
        return toy.simulate(model, sweeps=200, chains=8, rho=0.6, start=-3e4, **options)

    assert run().diagnostics["warmup_sweeps"] == 8 + 16 + 32
    # The first sweep forgets the start. If any other did so too, the sweeps would be independent.
    monkeypatch.setattr(toy.Toy, "has_head_start", lambda *_: True)
    monkeypatch.setattr(toy.Toy, "head_start", lambda _, params: params | {"rho": 0 * params["rho"]})
    tuned_on = []
    monkeypatch.setattr(toy.Toy, "tune", lambda _, __, old, ___, history: tuned_on.append(len(history.order)) or old)
    helped = run()
    assert tuned_on == [16], "the stretch with the head start is not in equilibrium, and must not set the settings"
    assert helped.diagnostics["warmup_sweeps"] == 4 + 16 and helped["energy"].tau == pytest.approx(2, rel=0.3)
    assert run(warmup=0)["energy"].mean < -100

    with monkeypatch.context() as patch:
        recorded, record = [], warmup.record
        patch.setattr(warmup, "record", lambda *arguments: recorded.append(record(*arguments)))
        patch.setattr(stopping.Stop, "__call__", lambda _: bool(recorded))
        assert run(out=tmp_path / "run.h5").diagnostics["warmup_sweeps"] == 1
    toy.assert_same_bins(jaxqmc.resume(tmp_path / "run.h5", workers=1), helped)


def test_a_warm_up_that_never_settles_is_reported(monkeypatch):
    monkeypatch.setattr(warmup, "LONGEST_STRETCH", 128)
    assert "still drifting" in " ".join(toy.simulate(sweeps=10, rho=0.999, start=-100.0).warnings)


def test_budgets():
    timed = toy.simulate(seconds=0.2)
    assert timed.finished and timed.diagnostics["sampling_seconds"] >= 0.2
    aimed = toy.simulate(target_error={"energy": 0.03})
    assert aimed.finished and 0.022 < aimed["energy"].error <= 0.03
    capped = toy.simulate(target_error={"energy": 1e-4}, sweeps=300)
    assert capped.sweeps == 600 and "before the target error of energy" in capped.warnings[0]
    assert toy.simulate(target_error={"energy": 100}).sweeps >= 200
    cut = toy.simulate(sweeps=10**9, wall_time=0.3)
    assert not cut.finished and "not finished" in cut.warnings[-1]


def test_warnings_are_logged_and_printed(caplog):
    with caplog.at_level(logging.WARNING, "jaxqmc"):
        result = toy.simulate(sweeps=1000, bias=0.5)
    assert result.warnings == caplog.messages == ["The toy is out of balance."]
    assert "out of balance" in str(result) and "no fourth moment" in str(result)


def test_missing_observables_say_why():
    result = toy.simulate(sweeps=10)
    with pytest.raises(KeyError, match="no fourth moment"):
        result["binder"]
    with pytest.raises(InputError, match="did you mean 'energy'"):
        result["enrgy"]


@pytest.mark.parametrize("options", [{"sweeps": 1, "chains": 1}, {"wall_time": 1e-9}, {"sweeps": 200}])
def test_json_is_strict_and_results_pickle(options):
    result = toy.simulate(**options)
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert values["sweeps"] == result.sweeps and "profile" not in values["observables"]
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_resampling_is_joint():
    result = toy.simulate(sweeps=1000)
    draws = result.resample(["energy", "m2", "profile"], 2000, seed=3)
    assert draws["profile"].shape == (2000, 3)
    assert draws["energy"].std() == pytest.approx(result["energy"].error)
    assert draws["energy"].mean() == pytest.approx(result["energy"].mean)
    assert np.corrcoef(draws["energy"], draws["m2"])[0, 1] > 0.999


def test_merging():
    first, second = toy.simulate(sweeps=3000), toy.simulate(sweeps=700, seed=1, chains=3)
    both = jaxqmc.merge([first, second])
    assert (both.sweeps, both.seed, both.warnings) == (8100, (0, 1), [])
    assert both["energy"].error == pytest.approx(np.sqrt(3 / 8100), rel=0.2)
    assert abs(both["energy"].mean - 2) < 4 * both["energy"].error
    for others, cause in (
        ([toy.simulate(sweeps=10, chains=1)], "same random stream"),
        ([both], "same random stream"),
        ([toy.simulate(sweeps=10, beta=2.0, seed=5)], "beta is 2.0, not 1.0"),
    ):
        with pytest.raises(InputError, match=cause):
            jaxqmc.merge([first, *others])
    assert "order_histogram" in jaxqmc.merge([first, toy.simulate(sweeps=10, seed=2, rho=0.1)]).withheld


def test_the_users_jax_settings_are_left_alone():
    before = dict(jax.config.values)
    single = toy.simulate(sweeps=5000, dtype=np.float32)
    assert jax.config.values == before and jnp.ones(1).dtype == jnp.float32
    assert abs(single["energy"].mean - 2) < 4 * single["energy"].error < 0.09


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "lct-aux"}, "did you mean 'lctaux'"),
        ({"seconds": float("nan")}, "seconds must be a finite"),
        ({"seconds": 1, "sweeps": 1}, "not both"),
        ({"sweeps": 0}, "sweeps must be a whole number"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"wall_time": -1}, "wall_time"),
        ({"dtype": "float16"}, "dtype"),
        ({"capacty": 3}, "did you mean 'capacity'"),
        ({"target_error": 0.1}, "must look like"),
        ({"target_error": {"enrgy": 0.1}}, "did you mean 'energy'"),
        ({"target_error": {"binder": 0.1}}, "no fourth moment"),
        ({"functions": {"energy": abs}}, "is taken"),
        ({"functions": {"=a/b": abs}}, "name of a function"),
        ({"functions": [abs]}, "dictionary"),
        ({"bytes": 10**15}, "not enough memory"),
        ({"chains": 10**12}, "not enough memory"),
        ({"out": "no/such/folder/run.h5"}, "does not exist"),
        ({"out": "."}, "not a regular file"),
        ({"resume": True}, "named by out"),
        ({"method": "exact", "gamma": 1.0}, "takes no gamma"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        toy.simulate(**options)


def test_a_control_group_limits_cores_and_memory(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    files = {"list": "0::/job/step\n", "job/step/memory.max": "max", "job/step/memory.stat": "anon 1\n"}
    files |= {
        "job/memory.max": "3000",
        "job/memory.stat": "anon 1000\nfile 9\n",
        "job/cpu.max": "50000 100000",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_CGROUP_LIST", tmp_path / "list")
    assert (resources.cores(), resources.free_memory()) == (1, 2000)


def test_a_built_in_observable_that_a_run_lacks_is_not_called_unknown():
    result = toy.simulate(sweeps=20)
    with pytest.raises(KeyError, match="no entropy: it needs another option"):
        result["entropy"]
    with pytest.raises(KeyError, match="unknown observable 'enrgy': did you mean 'energy'"):
        result["enrgy"]


def test_fewer_workers_are_used_if_that_makes_a_run_fit(monkeypatch):
    monkeypatch.setattr(resources, "cores", lambda: 8)
    monkeypatch.setattr(resources, "free_memory", lambda: 16 * 10**9)
    problem = jaxqmc.models.problem.Problem(toy.MODEL, 1.0)
    small, large = (toy.METHOD.settings(problem, {"dtype": "float64", "bytes": x}) for x in (10**6, 4 * 10**9))
    assert resources.plan(toy.METHOD, problem, small, None, None) == (8, 16)
    assert resources.plan(toy.METHOD, problem, large, None, None) == (3, 3)
    with pytest.raises(InputError, match="not enough memory"):
        resources.plan(toy.METHOD, problem, large, 8, None)


def test_many_short_chains_cannot_vouch_for_a_short_warm_up():
    def kinds(**options):
        return [x.kind for x in toy.simulate(chains=256, rho=0.9, start=3.0, **options).warning_details]

    assert "short_warmup" in kinds(warmup=3, sweeps=3) and not kinds(warmup=200, sweeps=100)
