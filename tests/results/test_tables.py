"""Results for pandas and xarray."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import DATA

import jaxqmc
from jaxqmc.results import formatting, tables
from jaxqmc.results.result import record_of


def exact(lattice, U=2.0, **options):
    return jaxqmc.simulate(jaxqmc.Hubbard(lattice, U, t_down=0.5), method="exact", **options)


def with_function(name, value):
    """A result as if a user's function of this name had measured the value."""
    run, _ = record_of(exact(jaxqmc.chain(2), beta=2, dynamics=True, tau_points=3))
    run.functions, run.extras[name] = [name], jaxqmc.Estimate(value, 0.5)
    return jaxqmc.Result(run)


def test_a_table_has_a_row_for_each_run_and_the_columns_of_the_csv():
    runs = [exact(jaxqmc.chain(2), temperature=0.12), jaxqmc.load(DATA / "format-3" / "projector.h5")]
    frame = jaxqmc.table(iter(runs))
    assert frame["size"].tolist() == [2, 4] and frame["temperature"].tolist() == [0.12, 0]
    assert frame["binder_error"].tolist() == [0, runs[1]["binder"].error]
    assert frame["warnings"][1].startswith("The projection") and np.isnan(frame["entropy"][1])
    read = pd.read_csv(io.StringIO(tables.as_csv(runs))).fillna({"warnings": ""})
    pd.testing.assert_frame_equal(frame, read, check_like=True, check_dtype=False)


def test_one_run_makes_a_table_whose_missing_columns_are_numbers():
    frame = jaxqmc.table(exact(jaxqmc.square("2x1", "open"), beta=1))
    assert frame["size"].tolist() == ["2x1"] and frame["projection"].dtype == float


@pytest.mark.parametrize("given", [[], "ring.h5", [1], None])
def test_a_table_needs_results(given):
    with pytest.raises(jaxqmc.InputError, match="one or more results"):
        jaxqmc.table(given)


@given(st.integers(1, 10**9), st.integers(-12, 3))
def test_the_temperature_is_the_one_that_was_typed(digits, power):
    typed = float(f"{digits}e{power}")
    assert formatting.temperature(1 / typed) == typed


def test_a_function_keeps_a_name_that_a_column_or_an_axis_would_take():
    (row,) = jaxqmc.table(with_function("temperature", 7.0)).to_dict("records")
    assert (row["temperature"], row["temperature_error"], row["temperature_"]) == (7, 0.5, 0.5)
    data = with_function("tau", [1.0, 2.0]).to_xarray()
    assert data["tau"].dims == ("tau_axis1",) and data["s_af_z_tau"].dims == ("tau_",)


@pytest.mark.parametrize(("module", "call"), [("pandas", jaxqmc.table), ("xarray", jaxqmc.Result.to_xarray)])
def test_a_missing_library_is_named(module, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install {module}.*\[tables\]"):
        call(exact(jaxqmc.chain(2), beta=1))


@pytest.mark.parametrize(
    "lattice",
    [
        jaxqmc.chain(4, "antiperiodic"),
        jaxqmc.square(2, "open"),
        jaxqmc.honeycomb("2x1", "periodic,open"),
        jaxqmc.lattice(DATA / "lattices" / "anderson.toml", 2),
        jaxqmc.graph([(0, 1), (1, 2), (2, 3)]),
    ],
    ids=lambda lattice: lattice.name,
)
@pytest.mark.parametrize("ensemble", [{"beta": 2}, {"projection": 20}], ids=["thermal", "ground"])
def test_every_array_gets_its_axes(lattice, ensemble):
    result = exact(lattice, dynamics=True, tau_points=3, operators={"o": np.eye(8).reshape(2, 4, 2, 4)}, **ensemble)
    data = result.to_xarray()
    assert set(data) == {name + end for name in result for end in ("", "_error")}
    for name in result:
        np.testing.assert_array_equal(data[name], result[name].mean)
    assert data["szsz_tau"].dims == ("tau", *data["szsz"].dims) and data["o_tau"].dims == ("tau",)


@pytest.mark.parametrize("name", ["ctint", "doped", "operators"])
def test_sampled_runs_convert_and_can_be_written(name, tmp_path):
    result = jaxqmc.load(DATA / "format-3" / f"{name}.h5")
    data = result.to_xarray()
    np.testing.assert_array_equal(data["szsz_error"], result["szsz"].error)
    assert float(data["order_histogram"] @ data["order"]) == pytest.approx(result["expansion_order"].mean, rel=0.1)
    data.to_netcdf(tmp_path / "run.nc", engine="scipy")


def test_the_coordinates_give_the_fourier_sums():
    data = exact(jaxqmc.square("3x2", "periodic,antiperiodic"), beta=2).to_xarray()
    phases = [data[f"{p}x"] * data["dx"] + data[f"{p}y"] * data["dy"] for p in "qk"]
    np.testing.assert_allclose((np.cos(phases[0]) * data["szsz"]).sum(["R1", "R2"]), data["structure_factor_z"])
    holes = (np.cos(phases[1]) * data["green_up"]).sum(["R1", "R2"])
    np.testing.assert_allclose(1 - holes, data["momentum_distribution_up"])
    assert float(data["omega"][1]) == pytest.approx(1.5 * np.pi) and data.attrs["temperature"] == 0.5
