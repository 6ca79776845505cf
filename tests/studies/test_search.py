"""The search for a crossing: its steps on synthetic curves, and the whole of it on those and on the exact solver."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxqmc
from jaxqmc.cli import main
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.studies.searching.gaussian_process import GaussianProcess, Observation
from jaxqmc.studies.searching.steps import Pair, next_point

CRITICAL, NU = 0.143, 1.0
RINGS = {"lattice": "chain", "size": [2, 4], "U": 8, "t_down": 0.05, "temperature": 0.03, "method": "exact"}


def binder(size, x):
    """Like that of the Ising model: 1.17 at the crossing, and flat at 1 and 3 on either side. Then its slope."""
    share = 1 / (1 + np.exp(2.4 - 10 * size ** (1 / NU) * (x - CRITICAL)))
    return 1 + 2 * share, 20 * size ** (1 / NU) * share * (1 - share)


def searched(ends, errors, seed=0, tolerance=None):
    """The last assessment and the points of a search on `binder`, with these errors of a value and of a slope."""
    generator, data, points, wanted = np.random.default_rng(seed), {4: [], 8: []}, [], list(ends)
    while wanted != [None] and len(points) < 12:
        points = sorted(points + wanted)
        for size, own in data.items():
            for x in wanted:
                means = generator.normal(binder(size, x), errors)
                own += [Observation(x, order, means[order], errors[order]) for order in (0, 1)]
        assessment = Pair((4, 8), tuple(GaussianProcess(own, ends[1] - ends[0]) for own in data.values())).assess(*ends)
        wanted = [next_point([assessment], points, tolerance)]
    return assessment, points


@given(st.floats(-5, 5), st.floats(0.01, 100), st.floats(-1, 1), st.floats(-1, 1))
def test_a_curve_follows_exact_values_and_slopes(start, span, linear, cubic):
    shape = np.polynomial.Polynomial([2, linear, 1, cubic], domain=[start, start + span], window=[0, 1])
    data = [
        Observation(x, n, shape.deriv(n)(x), 0.0) for x in start + span * np.array([0, 0.4, 0.7, 1]) for n in (0, 1)
    ]
    between = start + span * np.array([0.2, 0.55])
    for order in (0, 1):
        mean, error = GaussianProcess(data, span)(between, order)
        assert np.all(np.abs(mean - shape.deriv(order)(between)) <= 4 * error)
        assert np.all(error * span**order < 0.01)


@pytest.mark.parametrize("ends", [(0.12, 0.17), (0.14, 0.25), (0.05, 0.3)])
def test_exact_curves_give_the_crossing_and_nu_in_a_few_steps(ends):
    (crossing, _, warning, _), points = searched(ends, (0, 0))
    assert abs(crossing.point.mean - CRITICAL) < 4 * crossing.point.error < 1e-5
    assert abs(crossing.nu.mean - NU) < 4 * crossing.nu.error < 0.003
    assert crossing.value.mean == pytest.approx(binder(4, CRITICAL)[0], abs=1e-4)
    assert len(points) <= 8 and not warning


@pytest.mark.parametrize("count", [25, pytest.param(400, marks=pytest.mark.slow)])
def test_the_errors_hold_with_noise(count):
    found = [searched((0.11, 0.18), (0.005, 0.6), seed)[0].crossing for seed in range(count)]
    least = 0.95 - 2.5 * np.sqrt(0.05 * 0.95 / count)
    for name, truth, bound in (("point", CRITICAL, 0.0012), ("value", binder(4, CRITICAL)[0], 0.012), ("nu", NU, 0.2)):
        mean, error = np.transpose([(getattr(x, name).mean, getattr(x, name).error) for x in found])
        assert np.mean(np.abs(mean - truth) < 1.96 * error) > least and np.median(error) < bound, name


def test_a_tolerance_adds_points_until_it_is_met():
    (plain, *_), few = searched((0.11, 0.18), (0.005, 0.6))
    (closer, *_), more = searched((0.11, 0.18), (0.005, 0.6), tolerance=0.7 * plain.point.error)
    assert closer.point.error <= 0.7 * plain.point.error and len(few) < len(more) == len(set(more))


@pytest.mark.parametrize(
    ("ends", "errors"), [((0.16, 0.2), (0, 0)), ((0.16, 0.2), (0.005, 0.6)), ((0.02, 0.06), (0.02, 3))]
)
def test_no_crossing_is_made_up(ends, errors):
    assessments = [searched(ends, errors, seed) for seed in range(8 if errors[0] else 1)]
    assert all(assessment.crossing.point is None and assessment.warning for assessment, _ in assessments)
    assert all(ends[0] <= x <= ends[1] for _, points in assessments for x in points)


def difference(keys, name="binder"):
    model = {key: keys[key] for key in ("U", "t_down")}
    ensemble = {key: keys[key] for key in ("temperature", "beta") if keys.get(key)}
    small, large = (
        jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(size), **model), method="exact", **ensemble)[name].mean
        for size in (2, 4)
    )
    return large - small


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameter", "ends", "others"),
    [
        ("temperature", [0.02, 0.1], {}),
        ("beta", [10, 50], {"temperature": None, "U": -8}),
        ("t_down", [0.01, 0.2], {}),
        ("U", [6, 16], {}),
    ],
)
def test_exact_rings_cross_where_a_root_finder_says(parameter, ends, others, tmp_path):
    keys = RINGS | others
    found = jaxqmc.search(keys | {parameter: ends}, out=tmp_path)
    assert found.observable == ("binder_cdw" if keys["U"] < 0 else "binder")
    root = optimize.brentq(lambda x: difference(keys | {parameter: x}, found.observable), *ends, rtol=1e-9)
    (crossing,) = found.crossings
    assert abs(crossing.point.mean - root) < 4 * crossing.point.error < 1e-4 * np.ptp(ends)
    assert found.finished and not found.warnings and len(found.points) <= 7


@pytest.fixture
def synthetic(monkeypatch):
    """A solver whose ratio is `binder` in the temperature."""

    def solve(problem, derivatives):
        value, slope = binder(problem.model.lattice.n_sites, 1 / problem.beta)
        return {"binder": value, "dbinder/dbeta": -slope / problem.beta**2}

    monkeypatch.setattr("jaxqmc.exact.solve", solve)


def test_a_search_resumes_and_its_runs_are_those_of_a_study(synthetic, tmp_path):
    study = RINGS | {"size": [4, 6, 8], "temperature": [0.1, 0.2]}
    whole = jaxqmc.search(study, out=tmp_path / "whole")
    for crossing, sizes in zip(whole.crossings, [(4, 6), (6, 8)], strict=True):
        assert crossing.sizes == sizes and abs(crossing.point.mean - CRITICAL) < 4 * crossing.point.error < 1e-5
        assert [x.mean for x in crossing.slopes] == pytest.approx([binder(x, CRITICAL)[1] for x in sizes], rel=1e-3)
    assert not jaxqmc.search(study, out=tmp_path, wall_time=1e-9).finished
    assert "has not converged in 1 steps" in jaxqmc.search(study, out=tmp_path, steps=1).warnings[-1]
    # One that is cut off between two sizes, in a folder that it shares.
    max(tmp_path.glob("chain8*.h5"), key=lambda path: path.stat().st_mtime_ns).unlink()
    jaxqmc.scan(study, U=7, temperature=0.15, out=tmp_path)
    (tmp_path / "damaged.h5").write_text("not a result")
    assert jaxqmc.search(study, out=tmp_path).to_dict() == whole.to_dict()
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.h5")}
    jaxqmc.search(study, out=tmp_path)
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.h5")}
    assert {x.state for x in jaxqmc.studies.status(study, temperature=whole.points, out=tmp_path)} == {"finished"}


def test_a_search_passes_on_the_warnings_about_its_ratio_and_its_slope(synthetic, monkeypatch, tmp_path):
    names = ("binder", "dbinder/dbeta", "binder_cdw", "dbinder_cdw/dbeta", "dbinder/dU")
    planted = [RunWarning(WarningKind.HEAVY_TAILS, f"tails of {name}", (name,)) for name in names]
    planted.append(RunWarning(WarningKind.TOO_SHORT, "too short"))
    monkeypatch.setattr(jaxqmc.Result, "warning_details", planted)
    found = jaxqmc.search(RINGS, temperature=[0.1, 0.2], out=tmp_path)
    messages = ("tails of binder", "tails of dbinder/dbeta", "too short")
    places = [f"size = {size}, temperature = {x:.12g}" for size in RINGS["size"] for x in found.points]
    expected = [f"{place}: {message}" for place in places for message in messages]
    assert len(found.results) >= 4 and sorted(found.warnings) == sorted(expected)


def test_a_search_in_a_lattices_parameter(monkeypatch, tmp_path):
    def solve(problem, derivatives):
        lattice = problem.model.lattice
        return dict(
            zip(("binder", "dbinder/dt_perp"), binder(lattice.shape[0], lattice.parameters["t_perp"]), strict=True)
        )

    monkeypatch.setattr("jaxqmc.exact.solve", solve)
    monkeypatch.setattr("jaxqmc.exact.check", lambda problem: None)
    found = jaxqmc.search(RINGS, lattice="bilayer", set={"t-perp": [0.1, 0.2]}, out=tmp_path)
    assert found.parameter == "t_perp" and found.crossings[0].point.mean == pytest.approx(CRITICAL, abs=1e-5)


def test_the_command(synthetic, tmp_path, capsys):
    def written(**keys):
        (tmp_path / "rings.toml").write_text("".join(f"{k} = {json.dumps(x)}\n" for k, x in (RINGS | keys).items()))
        return str(tmp_path / "rings.toml")

    assert main(["search", written(temperature=[0.1, 0.2]), "--json"]) == 0
    (crossing,) = json.loads(capsys.readouterr().out)["crossings"]
    assert crossing["sizes"] == [2, 4] and crossing["point"]["mean"] == pytest.approx(CRITICAL, abs=1e-5)
    assert main(["search", written(temperature=[0.16, 0.2])]) == 0
    printed = capsys.readouterr()
    assert "none" in printed.out and "Sizes 2 and 4 do not cross in this range" in printed.err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give a range"),
        ({"U": [4, 8], "t_down": [0.1, 0.2]}, "U and t_down"),
        ({"U": [4, 4.0]}, "two different ends"),
        ({"U": [-4, 4]}, "both signs"),
        ({"U": [4, 8], "size": 4}, "two sizes"),
        ({"U": [4, 8], "boundary": ["open", "periodic"]}, "only size and U"),
        ({"U": [4, 8], "lattice": "square", "size": ["2x2", "4x2"]}, "aspect ratio"),
        ({"U": [4, 8], "observable": "energy"}, "dimensionless"),
        ({"U": [4, 8], "method": "ctint"}, "gives no derivatives"),
        ({"U": [4, 8], "slurm": {"time": "01:00:00"}}, "on this machine"),
        ({"U": [4, 8], "steps": -1}, "steps"),
    ],
)
def test_a_bad_search_is_refused_before_it_runs(keys, message, tmp_path):
    with pytest.raises(jaxqmc.InputError, match=message):
        jaxqmc.search(RINGS, **keys, out=tmp_path)
    assert not list(tmp_path.iterdir())
