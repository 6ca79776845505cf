"""A wheel, and an install from a git URL, run the main job from another folder."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.platforms
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs(source, tmp_path):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "venv", "env")
    call(tmp_path / "env/bin/pip", "install", "--quiet", requirement)
    arguments = "run --lattice chain --size 4 --U 4 --t-down 0.15 --beta 10 --sweeps 200 --workers 2 --json"
    energy = json.loads(call(tmp_path / "env/bin/jaxqmc", *arguments.split()))["observables"]["energy"]
    assert energy["error"] < 0.005 and abs(energy["mean"] + 1.2103353189) < 4 * energy["error"]
