"""The table of several results."""

import csv

import numpy as np
import pytest
from reference import DATA

import jaxqmc
from jaxqmc import plots
from jaxqmc.cli import main


@pytest.mark.parametrize("flags", [[], ["--csv"]])
def test_runs_that_differ_only_in_an_option_are_told_apart(flags, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("a.h5", "b.h5", "c.h5")]
    for path, U, dynamics in zip(paths, (1, 1, 2), (False, True, True), strict=True):
        jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(2), U), beta=1, method="exact", dynamics=dynamics, out=path)
    assert main(["report", *paths[:2], *flags]) == 0
    *_, heading, first, second = capsys.readouterr().out.splitlines()
    assert "options" in heading and "dynamics" not in first and "dynamics tau_points=41" in second
    assert main(["report", *paths[::2], *flags]) == 0 and "options" not in capsys.readouterr().out


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    jaxqmc.scan(lattice="chain", size=2, U=[4, 10], temperature=[0.12, 0.7], method="exact", out=folder)
    return sorted(map(str, folder.glob("*.h5")))


@pytest.mark.parametrize("words", ["--y m2 --y entropy", "--y m2,entropy"])
def test_the_table_has_every_y_and_the_parameters_that_vary_in_order(files, words, capsys):
    assert main(["report", *files, *words.split()]) == 0
    shared, _, heading, *rows = capsys.readouterr().out.splitlines()
    assert "size = 2" in shared and heading.split() == ["U", "temperature", "m2", "entropy"]
    assert [row.split()[:2] for row in rows] == [["4", "0.12"], ["4", "0.7"], ["10", "0.12"], ["10", "0.7"]]
    assert float(rows[0].split()[3]) == pytest.approx(jaxqmc.load(files[-1])["entropy"].mean)


def test_an_unknown_y_is_never_ignored(files, capsys):
    for given, status in ((files, 2), (files[:1], 0)):
        assert main(["report", *given, "--y", "bindr", "--y", "m2"]) == status
        assert "did you mean 'binder'" in capsys.readouterr().err
    assert main(["report", files[0], "--y", "m4"]) == 0
    assert capsys.readouterr().out.splitlines()[2].split() == ["m4"]


def test_a_value_that_a_warning_concerns_is_marked(capsys):
    assert main(["report", *(str(DATA / "format-3" / name) for name in ("worm.h5", "projector.h5")), "--y", "m2"]) == 0
    *_, healthy, warned = capsys.readouterr().out.splitlines()
    assert warned.endswith("!") and "!" not in healthy


def test_the_csv_has_the_temperature(files, capsys):
    assert main(["report", *files, "--csv"]) == 0
    assert {row["temperature"] for row in csv.DictReader(capsys.readouterr().out.splitlines())} == {"0.12", "0.7"}


def test_a_scan_shows_its_points_as_they_were_given(tmp_path, capsys):
    study = tmp_path / "warm.toml"
    study.write_text('lattice = "chain"\nsize = 2\nU = -4\ntemperature = [0.12, 0.7]\nmethod = "exact"\n')
    assert main(["scan", str(study)]) == 0
    printed = capsys.readouterr()
    assert "[1/2] temperature = 0.12: finished" in printed.err and "8.33" not in printed.out + printed.err
    assert printed.out.split()[:3] == ["temperature", "state", "sweeps"] and "binder_cdw" in printed.out
    assert (tmp_path / "warm" / "chain2_U-4_beta8.33333333333_exact.h5").exists()


def test_an_edited_operator_is_told_from_the_earlier_one(tmp_path, capsys):
    study = {"lattice": "chain", "size": 2, "U": [1, 2], "beta": 1, "method": "exact", "out": tmp_path}
    runs = [
        run for scale in (1, 2) for run in jaxqmc.scan(study, operators={"n": scale * np.eye(4).reshape(2, 2, 2, 2)})
    ]
    assert main(["report", *map(str, tmp_path.glob("*.h5")), "--y", "n"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[3:]]
    assert len({(options, value) for _, options, value in rows}) == len({options for _, options, _ in rows}) == 2
    lines, _ = plots.against(runs, "n").axes[0].get_legend_handles_labels()
    assert sorted(np.round(line.get_ydata(), 9).tolist() for line in lines) == [[2, 2], [4, 4]]
