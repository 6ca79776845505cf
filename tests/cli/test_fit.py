"""`jaxqmc fit`. The table has 32 points, so that it shares a compilation with the examples and the sparse fits."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from jaxqmc import plots, scaling
from jaxqmc.cli import main

SIZES = (6, 9, 12, 15)


@pytest.fixture
def rows():
    """L, x, y and the error of a ratio with x_c = 1.481 and ν = 0.84."""
    size, x = (grid.ravel() for grid in np.meshgrid(SIZES, np.linspace(1.3, 1.65, 8)))
    y = np.random.default_rng(0).normal(2 - np.tanh(0.2 * size ** (1 / 0.84) * (x - 1.481)), 0.002)
    return np.column_stack([size, x, y, np.full(len(y), 0.002)])


def test_the_command_prints_json_and_draws(rows, tmp_path, capsys):
    np.savetxt(tmp_path / "ratio.dat", rows)
    words = ["fit", str(tmp_path / "ratio.dat"), "--fix", "exponent=0", "--bootstrap", "32"]
    assert main([*words, "--json", "--plot", str(tmp_path / "fit.png")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["parameters"]["exponent"] == {"value": 0, "error": 0}
    fitted, crossed = report["parameters"]["critical_point"], report["crossings"]["y"][0]["x"]
    for found, largest in ((fitted, 0.0006), (crossed, 0.0025)):
        assert abs(found["value"] - 1.481) < 3.5 * found["error"] < 3.5 * largest
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main([*words, "--fix", "nu"]) == 2
    assert "NAME=VALUE" in capsys.readouterr().err


def test_the_command_joins_files_of_one_size(rows, tmp_path, capsys):
    paths = [str(tmp_path / f"order_L{size}.dat") for size in SIZES]
    for path, size in zip(paths, SIZES, strict=True):
        np.savetxt(path, rows[rows[:, 0] == size, 1:])
    assert main(["fit", *paths, "--bootstrap", "0"]) == 0
    printed = capsys.readouterr()
    assert "Sizes read: 6, 9, 12, 15" in printed.out
    assert float(re.search(r"nu +([\d.]+)", printed.out)[1]) == pytest.approx(0.84, abs=0.004)
    assert printed.out.splitlines()[1].split()[0] == "critical_point" and printed.out.count("1.481") == 1
    assert main(["fit", *paths, "--bootstrap", "0", "--verbose"]) == 0
    checks = capsys.readouterr().out
    assert all(words in checks for words in ("With a correction to scaling", "Stability", "Crossings of y"))
    assert f"L = 12 from {paths[2]}" in printed.err
    assert main(["fit", *paths, "--bootstrap", "0", "--sizes", "12,18,24,30", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sizes"] == {"y": [12, 18, 24, 30]}


@pytest.mark.parametrize(
    ("name", "x_name", "labels"),
    [
        ("m2", "temperature", ["$T$", r"$L^{1/\nu}\,(T - T_c)$", "$L^{0.25}$ $M_2$"]),
        ("cost $_$", "rate $^$", [r"$x$ = rate \$^\$", r"$L^{1/\nu}\,(x - x_c)$", r"$L^{0.25}$ cost \$ \$"]),
    ],
)
def test_the_figure_has_symbols_and_a_users_names_stay_text(rows, name, x_name, labels, tmp_path):
    size, x, y, error = rows.T
    data = scaling.Data(size, x, y / size**0.25, error / size**0.25, name=name, x_name=x_name)
    figure = plots.collapse(scaling.fit(data, fixed={"exponent": 0.25}, bootstrap=0))
    raw, collapsed, _ = figure.axes
    assert [raw.get_xlabel(), collapsed.get_xlabel(), collapsed.get_ylabel()] == labels
    figure.savefig(tmp_path / "fit.png", dpi=30)


def test_a_poor_fit_is_not_offered_for_quoting_and_names_the_flag(rows, tmp_path, capsys):
    rows[:, 2] *= 1 + 0.2 / rows[:, 0] + 0.004 * (-1) ** np.arange(len(rows))
    np.savetxt(tmp_path / "bent.dat", rows)
    words = ["fit", str(tmp_path / "bent.dat"), "--fix", "exponent=0", "--bootstrap", "0", "--min-size", "0"]
    assert main([*words, "--window", "inf"]) == 0
    printed = capsys.readouterr()
    assert "do not quote" in printed.out.splitlines()[0] and "poor fit" in printed.err
    assert (printed.out + printed.err).count("correction to scaling") == 1 and "--correction" in printed.err


@pytest.mark.parametrize(("U", "name", "advice"), [(-4, "m2", "m2_cdw"), (4, "m2_cdw", "m2"), (4, "m2", None)])
def test_the_order_of_the_other_sign_of_u_is_warned_of(U, name, advice, tmp_path):
    lines = [f"square,{size},periodic,{U},1,0.15,{beta},,0.1,0.001" for size in (4, 6) for beta in (6, 8)]
    heading = f"lattice,size,boundary,U,t_up,t_down,beta,projection,{name},{name}_error"
    (tmp_path / "runs.csv").write_text("\n".join([heading, *lines]))
    (data,) = scaling.read_runs([tmp_path / "runs.csv"], name)
    assert [x.split(": ")[1] for x in data.warnings] == [f"fit {advice} in place of {name}"] * bool(advice)


@pytest.mark.slow
def test_the_command_asks_jax_for_the_cpu_alone(rows, tmp_path):
    np.savetxt(tmp_path / "ratio.dat", rows)
    words = [sys.executable, "-m", "jaxqmc", "fit", str(tmp_path / "ratio.dat"), "--bootstrap", "0", "--json"]
    printed = subprocess.run(words, env=os.environ | {"JAX_PLATFORMS": "absent"}, capture_output=True, check=True)
    assert json.loads(printed.stdout)["parameters"]["nu"]["value"] == pytest.approx(0.84, abs=0.004)
