"""`jaxqmc run`, `resume` and `report`."""

import csv
import io
import json
import subprocess
import sys

import pytest
import toy
from reference import DATA

from jaxqmc.cli import main

RING = "run --lattice chain --size 4 --beta 1 --workers 1"
TOY = f"{RING} --method toy --sweeps 300"


@pytest.fixture
def jaxqmc(monkeypatch, tmp_path, capsys):
    toy.register(monkeypatch)
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return call


def test_run_resume_and_report_agree(jaxqmc):
    first = json.loads(jaxqmc(f"{TOY} --U -2e0 --out a.h5 --json --progress").out)
    energy = first["observables"]["energy"]
    assert abs(energy["mean"] + 2) < 4 * energy["error"] < 0.4 and energy["tau"] > 1
    assert (first["sweeps"], first["warnings"]) == (600, []) and first["sampling_cpu_seconds"] > 0
    second = json.loads(jaxqmc("resume a.h5 --sweeps 100 --json").out)
    assert second["sweeps"] == 800 and json.loads(jaxqmc("report a.h5 --json").out) == second
    (row,) = (line.split() for line in jaxqmc("report a.h5").out.splitlines() if line.startswith("energy "))
    energy = second["observables"]["energy"]
    assert [float(cell) for cell in row[1:3]] == pytest.approx([energy["mean"], energy["error"]], abs=5e-4)


def test_warnings_go_to_standard_error_once(jaxqmc):
    output = jaxqmc(f"{RING} --method toy --U 2 --sweeps 5")
    assert output.err.count("too short") == 1 and "Warning" not in output.out and "! too short" in output.out


def test_reports_of_several_files(jaxqmc, tmp_path):
    for name, flags in (("a", "--U 2"), ("b", "--U 2 --seed 1"), ("c", "--U -3 --method exact")):
        jaxqmc(f"{TOY} {flags} --out {name}.h5")
    text = jaxqmc("report a.h5 c.h5 --csv").out
    assert text.startswith(
        "lattice,size,boundary,U,t_up,t_down,beta,projection,method,seed,sweeps,energy,energy_error,"
    )
    sampled, exact = csv.DictReader(io.StringIO(text))
    assert (sampled["binder"], sampled["projection"], exact["U"], exact["binder_error"]) == (
        "",
        "",
        "-3.0",
        "0.0",
    )
    listed = json.loads(jaxqmc("report a.h5 b.h5 --json").out)
    assert listed[0]["observables"]["energy"]["mean"] == float(sampled["energy"]) and listed[1]["seed"] == 1
    assert json.loads(jaxqmc("report a.h5 b.h5 --merge --json").out)["sweeps"] == 1200
    assert "same random stream" in jaxqmc("report a.h5 a.h5 --merge", 2).err
    assert len(jaxqmc("report a.h5 b.h5 c.h5 --y m2").out.splitlines()) == 6
    jaxqmc("report a.h5 c.h5 --plot energy.png --y energy --x U")
    jaxqmc("report a.h5 --plot warmup.svg --y warmup")
    assert (tmp_path / "energy.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "warmup.svg").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run --lattice square --size 3 --U 4 --beta 1 --method lctaux", "not bipartite"),
        ("run --lattice chain --size 4 --U 4", "neither was"),
        (f"{RING} --U 4 --projection 4", "both were"),
        (f"{RING} --U nan", "U must be a finite"),
        (f"{RING} --U 4 --method ctint --gamma 1", "option of ctint 'gamma'"),
        (f"{RING} --U 4 --target-error energy", "must look like"),
        ("run --lattice cubic --size 40 --U 4 --beta 10 --workers 1", "memory"),
        ("resume nothing.h5", "no such file"),
        ("report .", "cannot read"),
    ],
)
def test_bad_input_exits_with_2(jaxqmc, line, cause):
    output = jaxqmc(line, 2)
    assert cause in output.err and not output.out


def test_the_module_runs_and_a_report_needs_no_jax():
    words = [sys.executable, "-X", "importtime", "-m", "jaxqmc", "report", DATA / "format-2" / "gaps.h5", "--json"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["sweeps"] == 3000 and "jaxlib" not in done.stderr
