"""The files for other programs of analytic continuation."""

import errno
import os

import numpy as np
import pytest
from reference import DATA

import jaxqmc
from jaxqmc.cli import main

GROUND, THERMAL = (DATA / "format-2" / name for name in ("gaps.h5", "dynamics.h5"))


def export(path, folder, *flags):
    return main(["spectrum", str(path), "--export", str(folder), *flags])


def read(path):
    return *np.loadtxt(path, unpack=True, ndmin=2), np.loadtxt(path.with_suffix(".cov"), ndmin=2)


def assert_invertible(error, covariance):
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), error, rtol=1e-12)
    assert error.min() > 1e-9 and np.linalg.cond(covariance / np.outer(error, error)) < 1e8


def test_exported_data_are_the_results_with_their_covariance(tmp_path, capsys):
    assert export(GROUND, tmp_path) == 0
    result = jaxqmc.merge([GROUND])  # Analysed anew, like the export: a file keeps the errors that it was saved with.
    for stem, name, index in (
        ("z_1over2", "s_af_z_tau", ...),
        ("down_local_particle", "green_local_down", ...),
        ("up_1over3_particle", "green_momentum_up_tau", np.s_[:, 2]),
        ("up_1over3_hole", "green_momentum_up_tau", np.s_[:, 5]),
    ):
        tau, mean, error, covariance = read(tmp_path / f"{stem}.dat")
        kept, draws = np.isin(result.problem.tau, tau), result.resample(name)[name]
        assert kept.sum() == len(tau) > 10
        np.testing.assert_allclose([mean, error], [x[index][kept] for x in (result[name].mean, result[name].error)])
        # Each entry is held to four times the noise that the draws leave in it.
        noise = np.sqrt((np.outer(error, error) ** 2 + covariance**2) / len(draws))
        np.testing.assert_array_less(abs(covariance - np.cov([x[index][kept] for x in draws], rowvar=False)), 4 * noise)
    assert export(GROUND, tmp_path) == 2 and "exists" in capsys.readouterr().err


@pytest.mark.parametrize(("path", "form"), [(GROUND, "plain"), (THERMAL, "plain"), (THERMAL, "triqs")])
def test_every_covariance_can_be_inverted(path, form, tmp_path):
    assert export(path, tmp_path, "--export-format", form) == 0
    tables = list(tmp_path.glob("*.dat"))
    assert len(tables) >= 8
    for table in tables:
        assert_invertible(*read(table)[2:])


def test_triqs_gets_its_sign_and_the_whole_interval(tmp_path, capsys):
    assert export(THERMAL, tmp_path, "--export-format", "triqs") == 0
    for table in tmp_path.glob("*.dat"):
        tau, mean, *_ = read(table)
        assert (tau[0], tau[-1]) == (0, jaxqmc.load(THERMAL).problem.beta) and mean[0] + mean[-1] == pytest.approx(-1)
    assert export(GROUND, tmp_path / "a", "--export-format", "triqs") == 2
    assert "finite temperature" in capsys.readouterr().err and not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("path", "stem", "channel", "total"),
    [(THERMAL, "up_0", "P", 1), (THERMAL, "up_local", "P_PH", 0.5), (GROUND, "up_local_hole", "T0", 0.5)],
)
def test_alf_gets_its_channel_and_the_sum_rule(path, stem, channel, total, tmp_path):
    assert export(path, tmp_path, "--export-format", "alf") == 0
    heading, *lines = (tmp_path / stem / "g_dat").read_text().splitlines()
    count, *_, name = heading.split()
    (tau, mean, error), covariance = np.loadtxt(lines[: int(count)], unpack=True), np.loadtxt(lines[int(count) :])
    assert (name, tau[0]) == (channel, 0) and mean[0] + mean[-1] * (channel == "P") == pytest.approx(total)
    assert_invertible(error, covariance.reshape(len(tau), len(tau)))


@pytest.mark.parametrize(("flags", "good"), [(["--export", "{}"], 3), (["--plot", "{}/a.png", "--channel", "z"], 0)])
def test_a_full_disk_leaves_no_file(flags, good, tmp_path, monkeypatch, capsys):
    room = iter(range(good))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    assert main(["spectrum", str(GROUND), *(flag.format(tmp_path) for flag in flags)]) == 2
    assert "No space" in capsys.readouterr().err and not list(tmp_path.iterdir())
