"""The figures hold the right numbers under the right labels."""

import io

import numpy as np
import pytest
import toy

import jaxqmc
from jaxqmc import InputError, plots


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    keys = {"lattice": "chain", "size": [4, 2], "U": 4, "temperature": [0.7, 0.3, 0.9], "method": "exact"}
    return jaxqmc.scan(keys, out=tmp_path_factory.mktemp("plots"))


def curves(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    lines, names = figure.axes[0].get_legend_handles_labels()
    return {name: line.get_xydata() for name, line in zip(names, lines, strict=True)}


def test_one_curve_a_size_against_the_scanned_temperature(results):
    figure = plots.against(results, "binder")
    drawn = curves(figure)
    assert figure.axes[0].get_xlabel() == "$T$"
    assert list(drawn) == ["$L$ = 2", "$L$ = 4"]
    expected = [(1 / results[i].problem.beta, results[i]["binder"].mean) for i in (1, 0, 2)]
    np.testing.assert_allclose(drawn["$L$ = 4"], expected)


def test_against_size(results):
    drawn = curves(plots.against(results, "energy", x="size"))
    assert list(drawn) == ["$T$ = 0.3", "$T$ = 0.7", "$T$ = 0.9"]
    np.testing.assert_allclose(drawn["$T$ = 0.7"], [(2, results[3]["energy"].mean), (4, results[0]["energy"].mean)])


def test_results_without_the_observable_are_counted(results):
    assert "3 result(s)" in plots.against(results, "quasiparticle_weight_up").get_supxlabel()


def test_the_distribution_is_drawn_against_the_magnetisation(results):
    m, p = curves(plots.against(results[:2], "magnetisation_distribution"))["$T$ = 0.7"].T
    assert p @ m**2 == pytest.approx(results[0]["m2"].mean)


@pytest.mark.parametrize(
    ("name", "x", "message"),
    [
        ("bindr", None, "did you mean 'binder'"),
        ("binder", "tdown", "did you mean 't_down'"),
        ("binder", "projection", "none of these"),
        ("self_energy_up_imag", None, "array"),
    ],
)
def test_refusals(results, name, x, message):
    with pytest.raises(InputError, match=message):
        plots.against(results, name, x)


def test_an_option_as_axis_with_error_bars_and_the_warm_up(tmp_path, monkeypatch, results):
    toy.register(monkeypatch)
    keys = {"lattice": "chain", "size": 4, "U": 1, "beta": 1, "method": "toy", "workers": 1}
    runs = jaxqmc.scan(keys, rho=[0.1, 0.2], warmup=16, sweeps=40, out=tmp_path)
    (bars,) = plots.against(runs, "energy").axes[0].collections
    for segment, rho, run in zip(bars.get_segments(), (0.1, 0.2), runs, strict=True):
        mean, error = run["energy"].mean, run["energy"].error
        np.testing.assert_allclose(segment, [(rho, mean - error), (rho, mean + error)])
    lines = plots.warmup(runs[0]).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines[:-1]], runs[0].warmup)
    with pytest.raises(InputError, match="no warm-up"):
        plots.warmup(results[0])
