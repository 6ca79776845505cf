"""Spectra, their paths and their command."""

import csv
import dataclasses
import json

import numpy as np
import pytest
from cells import random_cell
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import DATA

import jaxqmc
from jaxqmc import plots
from jaxqmc.cli import main
from jaxqmc.spectra import maxent
from jaxqmc.spectra.channels import Channel
from jaxqmc.spectra.spectra import spectra
from jaxqmc.spectra.tables import as_text, peaks

RING = jaxqmc.Hubbard(jaxqmc.chain(6), 4, t_down=0.5)


def on_path(spectrum, array):
    """The entries of an array by momentum, on a ring."""
    return array[..., np.rint(spectrum.momenta[:, 0] * array.shape[-1]).astype(int)]


@pytest.mark.parametrize("ensemble", [{"beta": 3}, {"projection": 40}])
def test_exact_spectra_meet_their_sum_rules(ensemble):
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), 4, t_down=0.5), method="exact", **ensemble)
    for name, hopping in (("up", 1), ("down", 0.5)):
        spectrum = jaxqmc.spectrum(result, name)
        band = -2 * hopping * np.cos(2 * np.pi * spectrum.momenta[:, 0])
        moments = [spectrum.weights[:-1] @ spectrum.poles**power for power in range(3)]
        np.testing.assert_allclose(moments, [1 + 0 * band, band, band**2 + 4], atol=1e-4)
        np.testing.assert_allclose(np.trapezoid([*spectrum.values, spectrum.local], spectrum.omega), 1, atol=1e-4)
    for name in ("z", "x", "density", "pair"):
        spectrum = jaxqmc.spectrum(result, name)
        expected = on_path(spectrum, result[f"structure_factor_{name}"].mean)
        np.testing.assert_allclose(np.trapezoid(spectrum.values, spectrum.omega), expected, atol=1e-4)


def test_the_lowest_exact_peaks_are_the_gaps():
    result = jaxqmc.simulate(RING, projection=40, method="exact", dynamics=True)
    for name, gap in (("up", "gap_up"), ("down", "gap_down"), ("z", "gap_af_z")):
        spectrum = jaxqmc.spectrum(result, name)
        assert peaks(spectrum.omega, spectrum.local)[0].position == pytest.approx(result[gap].mean, abs=0.005)


@settings(max_examples=3)
@given(st.integers(0, 999), st.sampled_from(["antiperiodic", "open"]))
def test_the_rows_of_any_cell_are_those_of_its_poles(seed, boundary):
    model = jaxqmc.Hubbard(jaxqmc.lattice(random_cell(seed, 2, 1), 2, boundary), 2, t_down=0.5)
    result = jaxqmc.simulate(model, beta=1.5, method="exact", dynamics=True, tau_points=3)
    for name, array in (("up", "green_up_tau"), ("z", "szsz_tau")):
        spectrum, rows = jaxqmc.spectrum(result, name), Channel.of(name, model.lattice, None).rows(result[array].mean)
        kernel = np.exp(-np.outer(spectrum.poles, result.problem.tau))
        kernel /= (1 + np.exp(-1.5 * spectrum.poles[:, None])) ** (name == "up")
        np.testing.assert_allclose(spectrum.weights @ kernel, rows[:, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("lattice", "path", "expected"),
    [
        (jaxqmc.chain(6, "antiperiodic"), None, "1/12 1/4 5/12"),
        (jaxqmc.square(4), None, "0,0 1/4,0 1/2,0 1/2,1/4 1/2,1/2 1/4,1/4 0,0"),
        (jaxqmc.honeycomb(6), None, "0,0 1/6,0 1/3,0 1/2,0 2/3,1/3 1/3,1/6 0,0"),
        (jaxqmc.cubic(2), None, "0,0,0 1/2,0,0 1/2,1/2,0 0,0,0 1/2,1/2,1/2"),
        (jaxqmc.square(4), [(0.5, 0), (0, -0.5)], "1/2,0 1/4,-1/4 0,-1/2"),
        (jaxqmc.chain(8), [0.3], "1/4"),
        (jaxqmc.graph([(0, 1)]), None, ""),
    ],
)
def test_paths(lattice, path, expected):
    assert Channel.of("up", lattice, path).labels == [*expected.split(), "local"]


def test_continuation_resolves_two_peaks_only_if_the_noise_is_small():
    tau, omega = np.linspace(0, 10, 41), np.linspace(-5.99, 5.99, 600)
    grid, none = maxent.Grid(tau, None, omega, 1 + 0 * omega), np.zeros(0)
    exact = np.exp(-np.outer(tau, [1.0, 1.4])) @ [0.5, 0.5]
    for noise, expected in ((1e-4, pytest.approx([1, 1.4], abs=0.1)), (3e-2, pytest.approx([1.2], abs=0.2))):
        samples = exact * (1 + noise * 10 * np.random.default_rng(0).standard_normal((100, 1, 41)))
        mean = samples.mean(axis=0)
        weights, p_value = maxent.continued(grid, mean, (samples - mean) / 100, none)
        assert [peak.position for peak in peaks(omega, weights)] == expected
        assert p_value > 0.01
    rising = mean + 0.01 * tau
    assert maxent.continued(grid, rising, (samples - mean) / 100, none).p_value < 1e-6


@pytest.fixture
def exact_file(tmp_path):
    model = jaxqmc.Hubbard(jaxqmc.chain(4), -3, t_down=0.5)
    jaxqmc.simulate(model, projection=40, method="exact", out=tmp_path / "a.h5")
    return str(tmp_path / "a.h5")


def test_the_command_prints_and_draws(exact_file, tmp_path, capsys):
    assert main(["spectrum", exact_file, "--plot", str(tmp_path / "a.png")]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()[1:13]} == {"up", "down", "density"}
    assert (tmp_path / "a.png").stat().st_size > 10_000
    main(["spectrum", exact_file, "--channel", "x", "--path", "1/4 0.5", "--csv"])
    heading, *rows = csv.reader(capsys.readouterr().out.splitlines())
    main(["spectrum", exact_file, "--channel", "x", "--path", "1/4 0.5", "--json"])
    values = json.loads(capsys.readouterr().out)["channels"]["x"]
    assert heading == ["omega", "x 1/4", "x 1/2", "x local"] and len(values["weights"]) == 3
    np.testing.assert_array_equal(np.array(rows, float).T, [values["omega"], *values["values"], values["local"]])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--channel", "spin"], "channel"),
        (["--path", "0,0 1/2,0"], "1 component"),
        (["--path", "G X"], "corners like"),
        (["--path", "0 1/0"], "corners like"),
        (["--path", "0 180"], "reciprocal"),
        (["--omega-max", "0"], "positive"),
        (["--export", "data"], "--dynamics"),
        (["--export", "data", "--plot", "a.png"], "no --plot"),
    ],
)
def test_refusals(exact_file, flags, cause, capsys):
    assert main(["spectrum", exact_file, *flags]) == 2
    assert cause in capsys.readouterr().err


def test_a_graph_has_its_local_spectrum():
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.graph([(0, 1)]), 0), beta=2, method="exact")
    spectrum = jaxqmc.spectrum(result)
    assert [peak.position for peak in peaks(spectrum.omega, spectrum.local)] == pytest.approx([1, -1], abs=0.01)
    assert len(plots.spectrum(spectrum).axes) == 1


@pytest.mark.parametrize("stored", ["gaps.h5", "dynamics.h5"])
def test_sampled_spectra_fit_their_data_and_meet_their_sum_rules(stored):
    result = jaxqmc.load(DATA / "format-2" / stored)
    up, down, z = found = spectra(result, ["up", "down", "z"], None, None)
    assert all(x.warnings == [] and x.values.min() >= 0 for x in found)
    for x, hopping in ((up, 1), (down, 0.5)):
        band = -2 * hopping * np.cos(2 * np.pi * x.momenta[:, 0])
        moments = [np.trapezoid(x.values * x.omega**power, x.omega) for power in range(3)]
        np.testing.assert_allclose(moments, [1 + 0 * band, band, band**2 + result.problem.model.U**2 / 4], atol=1e-3)
        assert np.trapezoid(x.local, x.omega) == pytest.approx(1)
    factor = result["structure_factor_z"]
    np.testing.assert_allclose(np.trapezoid(z.values, z.omega), on_path(z, factor.mean), atol=1e-9)


def test_a_sampled_ring_has_its_lowest_peaks_where_the_exact_one_does():
    result = jaxqmc.load(DATA / "format-2" / "gaps.h5")
    exact = jaxqmc.simulate(RING, method="exact", projection=40)
    both = (spectra(x, ["up", "down", "z"], None, None) for x in (result, exact))
    for *pair, row, gap in zip(*both, (2, 2, 3), ("gap_up", "gap_down", "gap_af_z"), strict=True):
        found, true = (peaks(x.omega, x.values[row])[0].position for x in pair)
        assert abs(found - true) < 3 * result[gap].error < 0.35 * true


def test_the_table_says_where_a_lowest_peak_is_only_an_upper_bound():
    spectrum = jaxqmc.spectrum(jaxqmc.load(DATA / "format-2" / "gaps.h5"), "up")
    gap = spectrum.result["gap_up"].mean
    for position, remark in ((gap, False), (1.6 * gap, True)):
        local = np.exp(-(((spectrum.omega - position) / 0.2) ** 2))
        text = as_text([dataclasses.replace(spectrum, local=local)])
        (row,) = (line for line in text.splitlines() if " local " in line)
        assert ("only an upper bound" in row) == remark and "bounds the lowest excitation from above" in text


def test_an_exact_spectrum_warns_of_the_weight_that_it_leaves_out():
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), 4.0, t_down=0.5), beta=2.0, method="exact")
    assert [x.warnings for x in spectra(result, ["up", "down", "z", "density"], None, None)] == [[]] * 4
    narrow = jaxqmc.spectrum(result, "up", omega_max=1)
    (warning,) = narrow.warnings
    assert f"up to {1 - np.trapezoid(narrow.values, narrow.omega).min():.0%} of their weight" in warning


def test_too_narrow_a_range_of_frequencies_warns():
    (warning,) = jaxqmc.spectrum(jaxqmc.load(DATA / "format-2" / "gaps.h5"), "up", [0.5], omega_max=1).warnings
    assert "omega_max" in warning


@pytest.mark.parametrize("beta", [None, 20.0])
def test_a_free_level_without_noise_is_one_sharp_peak(beta):
    omega = np.sinh(np.linspace(-3.5, 3.5, 320)) * 5 / np.sinh(3.5)
    grid, level = maxent.Grid(np.linspace(0, beta or 10, 41), beta, omega, np.gradient(omega)), -1.3
    empty = 1 / (1 + np.exp(-level * (beta or 100)))
    sides = np.array([empty * np.exp(-level * grid.tau), (1 - empty) * np.exp(level * grid.tau)])
    weights, p_value = maxent.continued(grid, sides, np.zeros((2, 2, 41)), np.array([level, level**2]))
    assert weights[np.abs(omega - level) < 0.05].sum() > 0.99 and p_value > 1e-4
