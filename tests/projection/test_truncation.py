"""The bias of a susceptibility whose integral ends with the projection."""

import dataclasses

import numpy as np
import pytest

import jaxqmc
from jaxqmc.models.problem import Problem
from jaxqmc.projection import bias, truncation
from jaxqmc.runs import projection

PROBLEM = Problem(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5), projection=40.0, tau_points=9, tau_max=4.0)
LENGTHS = np.array([40.0, 20, 10])


def assessed(chi, error, remainder):
    """The bias and the warnings of a run whose short chains show nothing."""
    estimates = {"s_af_z": jaxqmc.Estimate(1.0, 0.01), "chi_af_z": jaxqmc.Estimate(chi, error)}
    series = {n: bias.ProjectionSeries(LENGTHS, np.full(3, x.mean), np.full(3, x.error)) for n, x in estimates.items()}
    found, warnings = bias.assess(PROBLEM, series, {"chi_af_z": remainder}, estimates)
    return found["chi_af_z"], warnings


def test_an_automatic_projection_does_not_chase_a_susceptibility_without_end():
    means = {"s_af_z": np.ones(3), "chi_af_z": LENGTHS}
    found = {name: bias.ProjectionSeries(LENGTHS, x, np.full(3, 0.01)) for name, x in means.items()}
    assert bias.length_for(PROBLEM, found, {}, 1, np.inf) > 400
    assert bias.length_for(PROBLEM, found, {}, 1, 160) == 160
    assert projection.first_guess(dataclasses.replace(PROBLEM, tau_max=100.0)).time == 480


@pytest.mark.parametrize(("time", "short"), [(25, True), (2, False)])
def test_a_susceptibility_that_is_cut_off_has_a_bias_whatever_the_short_projections_show(time, short):
    chi = 2 * time * (1 - np.exp(-25 / time))
    found, warnings = assessed(chi, 1.0, truncation.from_start(40, 1.0, chi))
    assert found.bias == pytest.approx(chi - 2 * time, abs=0.05)
    assert [warning.observables for warning in warnings] == [("chi_af_z",)] * short


def test_the_late_times_show_a_slow_state_that_has_little_weight():
    weights, times = np.array([0.95, 0.05]), np.array([0.5, 30])

    def integral(start, end):
        return 2 * weights * times @ (np.exp(-start / times) - np.exp(-end / times))

    chi, lacking = integral(0, 22.5), integral(22.5, np.inf)
    assert truncation.from_start(40, 1.0, chi).size < lacking / 1000
    remainder = truncation.from_late_times(40, integral(10, 15), integral(10, 15) / integral(5, 10), 0.02)
    found, (warning,) = assessed(chi, 0.1, remainder)
    assert found.bias == pytest.approx(-lacking, rel=0.01) and remainder.time == pytest.approx(30, rel=0.01)
    assert -2 * lacking < found.bias_low < found.bias < found.bias_high < -lacking / 2
    assert f"by {found.bias_low:.2f} to {found.bias_high:.2f}" in warning.message
