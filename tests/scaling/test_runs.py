"""Which runs make one point, and which may share a fit."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError
from jaxqmc.results import tables
from jaxqmc.scaling import read_runs, read_table

RELEASE = Path(__file__).parents[1] / "data" / "release-0.1"
USUAL = {"lattice": "square", "size": 4, "boundary": "periodic", "U": 4, "t_up": 1, "t_down": 0.15, "beta": ""}
USUAL |= {"projection": 40, "method": "lctaux", "seed": 0, "sweeps": 100, "m2": 0.5, "m2_error": 0.01}
SCAN = [{}, {"U": 5}, {"size": 6}]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Writes a CSV report from each row's differences from the usual."""
    path = tmp_path_factory.mktemp("reports") / "runs.csv"

    def report(*rows, usual=USUAL, delimiter=","):
        with path.open("w", newline="", encoding="utf-8") as file:
            titles = dict.fromkeys(title for row in (usual, *rows) for title in row)
            writer = csv.DictWriter(file, titles, delimiter=delimiter)
            writer.writeheader()
            writer.writerows(usual | row for row in rows)
        return path

    return report


def test_seeds_are_merged_by_their_sweeps(report):
    longer = {"seed": "1 2", "sweeps": "3,000", "m2": 0.52, "m2_error": 0.006, "m2_bias": 0.004}
    (data,) = read_runs(report({"m2_bias": 0.0, "sweeps": 1000}, *SCAN[1:], longer))
    assert (data.size.tolist(), data.x.tolist(), data.warnings) == ([4, 4, 6], [4, 5, 4], ())
    assert (data.y[0], data.error[0], data.bias[0]) == pytest.approx((0.515, np.hypot(0.0025, 0.0045), 0.003))


def test_seeds_that_disagree_are_flagged(report):
    (data,) = read_runs(report(*SCAN, {"seed": 1, "m2": 0.6}))
    assert "the seeds disagree on m2" in data.warnings[0]


def test_a_merged_point_warns_at_the_rows_that_warned(report):
    path = report(*SCAN, {"seed": 1, "warnings": "short"}, {"seed": 2, "warnings": "short | biased", "m2": 0.51})
    (data,) = read_runs(path)
    assert data.warnings == (f"{path}, line 5 and 1 other seed(s): short", f"{path}, line 6: biased")


def test_one_seed_counts_once(report):
    (data,) = read_runs(report(*SCAN, {"sweeps": 400, "m2": 0.51, "m2_error": 0.005}))
    assert (len(data), data.y[0], data.error[0]) == (3, 0.51, 0.005)
    assert "line 2 was left out" in data.warnings[0]


def test_result_files_pool_their_bins_and_mix_with_a_report(report):
    paths = [RELEASE / f"{name}.h5" for name in ("thermal", "thermal-U3", "thermal-seed1")]
    (row,) = csv.DictReader(tables.as_csv([jaxqmc.load(paths[0])]).splitlines())
    (data,) = read_runs([*paths, report({"size": 8}, usual=row)])
    merged = jaxqmc.merge(paths[::2])["m2"]
    assert (len(data), data.x_name, data.y[0], data.error[0]) == (3, "U", merged.mean, merged.error)
    np.testing.assert_allclose(data.replicas.std(axis=0), data.error, rtol=0.2)


@given(
    warnings=st.lists(st.text('ab 1.5,;:="τ', min_size=1).map(lambda text: f"x{text}x"), min_size=1, max_size=3),
    delimiter=st.sampled_from(",;\t"),
    usual=st.sampled_from([USUAL, {"warnings": ""} | USUAL]),
)
def test_warnings_are_passed_on_and_cost_no_row(report, warnings, delimiter, usual):
    warnings = list(dict.fromkeys(["R = 1.2: " + "1 " * 60 + "chains", *warnings]))
    path = report({"warnings": " | ".join(warnings)}, *SCAN[1:], usual=usual, delimiter=delimiter)
    (data,) = read_runs(path)
    assert data.warnings == tuple(f"{path}, line 2: {warning}" for warning in warnings)
    assert len(data) == len(read_table(path, columns=["size", "U", "m2", "m2_error"])) == 3


def test_projections_may_differ_where_the_bias_is_known(report):
    rows = [{"m2_bias": -0.001}, {"U": 5, "projection": 80, "m2_bias": 0.002}, {"size": 6}]
    np.testing.assert_array_equal(read_runs(report(*rows))[0].bias, [-0.001, 0.002, np.nan])
    with pytest.raises(InputError, match="differ in projection .* estimate of their bias"):
        read_runs(report({}, *rows[1:]))


@pytest.mark.parametrize(("column", "x"), [("t_up", "t_up"), ("set.t_perp", "t_perp")])
def test_any_parameter_can_be_x(report, column, x):
    path = report({column: 1}, {column: 2}, {column: 3, "size": 6})
    for chosen in (None, x):
        (data,) = read_runs(path, x=chosen)
        assert (data.x_name, data.x.tolist()) == (x, [1, 2, 3])


@pytest.mark.parametrize(
    ("last", "x", "message"),
    [
        ({"cell": "b2"}, None, "differ in cell"),
        ({"cell": ""}, None, "differ in cell"),
        ({"set.V": 0.6}, None, r"differ in V \(0.4 and 0.6\)"),
        ({"set.V": ""}, "U", "differ in V"),
        ({}, "V", "differ in U"),
        ({}, "W", "unknown x"),
        ({"set.V": "nan"}, None, "must be finite"),
    ],
)
def test_other_cells_and_parameters_are_refused(report, last, x, message):
    with pytest.raises(InputError, match=message):
        read_runs(report(*SCAN[:2], SCAN[2] | last, usual=USUAL | {"set.V": 0.4, "cell": "a1"}), x=x)


def test_the_catalogue_says_what_is_dimensionless(report):
    columns = {f"{name}{end}": 1 for name in ("m2_cdw", "binder_cdw") for end in ("", "_error")}
    data = read_runs(report(*SCAN, usual=USUAL | columns), ["m2_cdw", "binder_cdw"])
    assert [each.dimensionless for each in data] == [False, True]


@pytest.mark.parametrize("names", [["m2", "binder"], ["binder", "m2"]])
def test_a_report_keeps_the_correlation_of_the_binder_ratio_and_its_moment(report, names):
    m2, binder = np.random.default_rng(0).multivariate_normal([0.5, 1.6], [[1e-4, -1.6e-4], [-1.6e-4, 4e-4]], 10**5).T
    row = dict(USUAL)
    for name, values in {"m2": m2, "binder": binder, "m4": binder * m2**2, "energy": m2}.items():
        row |= {name: values.mean(), f"{name}_error": values.std()}
    path = report({}, {"seed": 1, "sweeps": 200}, {"U": 5}, {"size": 8, "m4": ""}, usual=row)
    first, second = read_runs(path, names, replicas=4000)
    found = [np.corrcoef(x, y)[0, 1] for x, y in zip(first.replicas.T, second.replicas.T, strict=True)]
    assert found == pytest.approx([-0.8] * 3, abs=0.03)
    assert read_runs(path, ["energy", "binder"])[0].replicas is None
