"""The figures hold the right numbers under the right labels."""

import io

import numpy as np
import pytest
import toy
from reference import DATA

import jaxqmc
from jaxqmc import InputError, plots
from jaxqmc.cli import main

ANDERSON = DATA / "lattices" / "anderson.toml"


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


def exact(lattice):
    return jaxqmc.simulate(jaxqmc.Hubbard(lattice, 4, t_down=0.5), projection=1, method="exact")


def test_against_a_parameter_of_the_lattice():
    runs = [exact(jaxqmc.lattice(ANDERSON, size, "open", {"V": V})) for size in (1, 2) for V in (0.9, 0.3, 0.5)]
    for x in (None, "V"):
        figure = plots.against(runs, "energy", x)
        assert figure.axes[0].get_xlabel() == "V"
        np.testing.assert_allclose(curves(figure)["$L$ = 2"][0], (0.3, runs[4]["energy"].mean))
    assert list(curves(plots.against(runs, "energy", "size"))) == ["V = 0.3", "V = 0.5", "V = 0.9"]


def test_the_lattice_shows_its_sublattices_and_the_signs_of_its_bonds():
    lattice = jaxqmc.square("4x2", "antiperiodic,open")
    bonds, sites = plots.lattice(lattice).axes[0].collections
    np.testing.assert_array_equal(sites.get_offsets(), lattice.positions)
    np.testing.assert_array_equal((sites.get_facecolor() == sites.get_facecolor()[0]).all(axis=1), lattice.parity > 0)
    lengths = np.linalg.norm(np.diff(bonds.get_segments(), axis=1)[:, 0], axis=1)
    dashed = np.array([dashes is not None for _, dashes in bonds.get_linestyle()])
    np.testing.assert_allclose(lengths[~dashed], [1] * 10)
    np.testing.assert_allclose(lengths[dashed], [0.4] * 4)


def test_a_correlation_is_drawn_at_its_displacements():
    result = exact(jaxqmc.honeycomb("3x1", "periodic,open"))
    between = result.problem.model.lattice.displacements()
    for orbital, axes in enumerate(plots.against(result, "pair_correlation").axes[:2]):
        (dots,) = axes.collections
        away = between[orbital].any(axis=-1)
        np.testing.assert_allclose(dots.get_offsets(), between[orbital][away], atol=1e-12)
        np.testing.assert_array_equal(dots.get_array(), result["pair_correlation"].mean[orbital][away])


@pytest.mark.parametrize(("name", "shifted"), [("structure_factor_z", False), ("momentum_distribution_up", True)])
def test_each_tile_of_the_zone_is_centred_on_its_momentum(name, shifted):
    result = exact(jaxqmc.square("2x3", "antiperiodic,open"))
    (mesh,) = plots.structure_factor(result, name).axes[0].collections
    corners, momenta = mesh.get_coordinates(), result.problem.model.lattice.momenta(shifted)
    centres = np.pi * (corners[1:, 1:] + corners[:-1, :-1]) / 2
    for index in np.ndindex(2, 3):
        assert mesh.get_array()[np.isclose(centres, momenta[index]).all(axis=-1)].tolist() == [result[name].mean[index]]
    with pytest.raises(InputError, match="not an array by displacement: choose from szsz"):
        plots.correlation(result, name)


def test_the_command_describes_and_draws_a_lattice_file(tmp_path, capsys):
    path = tmp_path / "$a^$.toml"
    path.write_text(ANDERSON.read_text())
    assert main(["lattice", str(path), "--size", "6", "--set", "V=0.25", "--plot", str(tmp_path / "a.png")]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["Ordering", "vector:", "(1)", "pi"] in lines
    assert ["c", "(0)", "A", "0"] in lines
    assert ["c", "f", "(0)", "0.25", "0.25"] in lines
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_several_observables_get_a_panel_each(results):
    figure = plots.against(results, ["energy", "binder", "m2", "szsz_nn"])
    assert [axes.get_title("left") for axes in figure.axes] == ["(a)", "(b)", "(c)", "(d)"]
    lines, _ = figure.axes[2].get_legend_handles_labels()
    np.testing.assert_allclose(lines[1].get_ydata(), [results[i]["m2"].mean for i in (1, 0, 2)])


def test_a_curve_against_the_entropy_follows_the_temperature(tmp_path):
    keys = {"lattice": "chain", "size": 2, "U": [2, 4, 6], "temperature": [0.7, 0.3], "method": "exact"}
    runs = jaxqmc.scan(keys, out=tmp_path)
    figure = plots.against(runs, "szsz_nn", x="entropy")
    drawn = curves(figure)
    assert figure.axes[0].get_xlabel() == "$S/N$" and list(drawn) == ["$U$ = 2", "$U$ = 4", "$U$ = 6"]
    np.testing.assert_allclose(drawn["$U$ = 4"], [(x["entropy"].mean, x["szsz_nn"].mean) for x in runs[3:1:-1]])


def test_a_curve_against_the_measured_density_follows_mu(tmp_path):
    keys = {"lattice": "chain", "size": 2, "U": 4, "mu": [0, -3], "beta": [1, 2, 3], "method": "exact"}
    drawn = curves(plots.against(jaxqmc.scan(keys, out=tmp_path), "energy", x="density"))
    assert len(drawn) == 3 and all(xy[0, 0] < 0.9 and xy[1, 0] == pytest.approx(1) for xy in drawn.values())


def test_a_measured_x_has_error_bars_and_a_time_its_axis():
    run = jaxqmc.load(DATA / "format-3" / "worm.h5")
    ((_, _, (horizontal, _)),) = plots.against(run, "m2", x="energy").axes[0].containers
    assert np.ptp(horizontal.get_segments()[0][:, 0]) == pytest.approx(2 * run["energy"].error)
    np.testing.assert_allclose(plots.against(run, "s_af_z_tau").axes[0].lines[0].get_xdata(), run.problem.tau)
    for x, message in (("entropy", "none of these results has"), ("szsz", "is an array")):
        with pytest.raises(InputError, match=message):
            plots.against(run, "m2", x=x)
