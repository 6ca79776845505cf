"""`Result.derive`, and derivatives in the temperature. The runs are stored ones, so nothing here is random."""

import pickle

import numpy as np
import pytest
from reference import DATA
from released import unpacked

import jaxqmc
from jaxqmc import Estimate, InputError
from jaxqmc.statistics.propagation import propagate

RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)


@pytest.fixture(scope="module")
def run():
    return jaxqmc.merge([unpacked() / "derivatives.h5"])


@pytest.fixture(scope="module")
def exact(run):
    return jaxqmc.simulate(run.problem.model, beta=run.problem.beta, method="exact", derivatives=True)


@pytest.mark.parametrize("name", ["energy", "binder", "szsz", "denergy/dU", "dbinder/dtemperature", "order_histogram"])
def test_an_observable_by_itself_keeps_its_error(run, name):
    found = run.derive(lambda o: -3 * o[name])
    np.testing.assert_allclose(found.mean, -3 * run[name].mean)
    np.testing.assert_allclose(found.error, 3 * run[name].error, rtol=1e-6)


def test_the_binder_ratio_gets_the_error_of_the_jackknife(run):
    found, own = run.derive(lambda o: o["m4"] / o["m2"] ** 2), run["binder"]
    independent = own.mean * np.hypot(run["m4"].error / run["m4"].mean, 2 * run["m2"].error / run["m2"].mean)
    assert found.mean == pytest.approx(own.mean) and found.error == pytest.approx(own.error, rel=0.1)
    assert independent > 2 * own.error


def test_noise_that_two_observables_share_cancels(run):
    """The structure factor at Q is `s_af_z`, although it comes from other samples."""
    found = run.derive(lambda o: o["structure_factor_z"][2] - o["s_af_z"])
    assert abs(found.mean) < 1e-9 and found.error < 1e-3 * run["s_af_z"].error


def test_a_ratio_agrees_with_the_exact_one(run, exact):
    found, truth = (x.derive(lambda o: o["s_af_z"] / o["s_af_x"]) for x in (run, exact))
    assert truth.error == 0 and abs(found.mean - truth.mean) < 4 * found.error < 0.5 * abs(truth.mean - 1)


def test_an_error_for_unseen_events_is_kept():
    doped = jaxqmc.load(DATA / "format-3" / "doped.h5")
    assert doped.derive(lambda o: o["sign"]).error == pytest.approx(doped["sign"].error, rel=0.05)


def test_unknown_correlations_count_as_the_worst_ones():
    run = jaxqmc.load(unpacked() / "short-entropy.h5")
    found = run.derive(lambda o: o["entropy"] - o["free_energy"] + o["energy"])
    assert found.error == pytest.approx(sum(run[x].error for x in ("entropy", "free_energy", "energy")), rel=0.05)


def test_a_branch_that_the_mean_does_not_take_counts(run):
    edge = run["energy"].mean
    found = run.derive(lambda o: o["binder"] - run["binder"].mean if o["energy"] > edge else 0.0)
    assert found.mean == 0 and found.error == pytest.approx(run["binder"].error / np.sqrt(2), rel=0.15)


def test_a_function_that_is_flat_or_undefined_at_the_mean_has_no_small_error():
    zero, deviations, none = {"x": Estimate(0.0, 1.0)}, {"x": np.array([0.6, 0.8])}, {"x": np.zeros(())}
    assert propagate(lambda o: o["x"] ** 2, zero, deviations, none).error == pytest.approx(np.sqrt(3), rel=0.1)
    assert propagate(lambda o: np.sqrt(o["x"]), zero, deviations, none).error == np.inf


def test_the_function_cannot_change_the_result(run):
    before = run["szsz"].mean.copy()
    run.derive(lambda o: np.multiply(array := o["szsz"], 2, out=array))
    np.testing.assert_array_equal(run["szsz"].mean, before)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("energy", "needs a function"),
        (lambda o: o["enregy"], "did you mean 'energy'"),
        (lambda o: 1j * o["energy"], "real number"),
        (lambda o: {"a": o["energy"]}, "real number"),
        (lambda o: Estimate(1, 1) * o["energy"], "real number"),
    ],
)
def test_refusals(run, function, message):
    with pytest.raises(InputError, match=message):
        run.derive(function)


def test_the_derivative_in_the_temperature():
    result = jaxqmc.simulate(RING, temperature=0.3, method="exact", derivatives=True)
    colder, warmer = (jaxqmc.simulate(RING, temperature=0.3 + x, method="exact")["binder"].mean for x in (-1e-4, 1e-4))
    slopes = result.derivatives
    assert slopes["temperature"]["binder"].mean == pytest.approx((warmer - colder) / 2e-4, rel=1e-5)
    assert result["denergy/dtemperature"].mean == pytest.approx(result["specific_heat"].mean, rel=1e-5)
    assert (
        "temperature" in slopes and "dbinder/dtemperature" in result and "temperature" in str(result).split("\n\n")[2]
    )
    assert list(slopes) == list(pickle.loads(pickle.dumps(slopes))) == ["U", "t_up", "t_down", "beta"]


def test_a_sampled_derivative_in_the_temperature_follows_that_in_beta(run):
    draws, factor = run.resample(["dm2/dtemperature", "dm2/dbeta"], 10), -(run.problem.beta**2)
    np.testing.assert_allclose(draws["dm2/dtemperature"], factor * draws["dm2/dbeta"])
    assert run.derivatives["temperature"]["m2"].error == pytest.approx(-factor * run["dm2/dbeta"].error)
    assert run.flagged("dm2/dtemperature") == run.flagged("dm2/dbeta")


def test_a_missing_derivative_says_why(exact):
    ground = jaxqmc.simulate(RING, projection=10, method="exact", derivatives=True)
    for lookup, message in (
        (lambda: jaxqmc.simulate(RING, beta=1, method="exact").derivatives["U"], "derivatives=True"),
        (lambda: ground.derivatives["temperature"], "choose from U, t_up, t_down$"),
        (lambda: exact.derivatives["T"], "choose from .*temperature"),
        (lambda: exact.derivatives["U"]["bindr"], "did you mean 'dbinder/dU'"),
    ):
        with pytest.raises(KeyError, match=message):
            lookup()
    assert ground.derivatives.get("temperature") is None and "temperature" not in ground.derivatives
