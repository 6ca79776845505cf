"""Each guide runs as written, prints what it shows, and finds the right physics."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DOCS = Path(__file__).parents[2] / "docs"
NUMBER = r"(-?\d+\.\d+)"
ESTIMATE = re.compile(rf"{NUMBER} ± {NUMBER}|^[a-z]\w* +{NUMBER} +{NUMBER}  ", re.M)
"""A mean and its error, with the sign between them or as a row of a run's table."""


def outputs(guide):
    return "".join(re.findall(r"^```text\n(.*?)^```", guide.read_text("utf-8"), re.M | re.S))


def estimates(text):
    return np.array([[float(x) for x in groups if x] for groups in ESTIMATE.findall(text)])


def after(words, text):
    """The numbers that follow these words on their line."""
    return [float(x) for x in re.findall(NUMBER, re.search(rf"{words}(.*)", text)[1])]


def first_run(text):
    (mean, error), (exact,) = estimates(text)[-1], after("against the exact", text)
    assert abs(mean - exact) < 4 * error < 0.015 and 3 < after("z over x", text)[0] < 3.3


def critical_point(text):
    mean, error = after("critical_point", text)
    assert abs(mean - 0.1417) < 3 * error < 0.008


def trapped_gas(text):
    """The run in the trap agrees with the local density approximation."""
    (atoms, atoms_error), (direct, error) = after("atoms:", text), after("szsz_nn:", text)
    assert abs(atoms - 16) < 4 * atoms_error + 0.05 < 0.25
    assert abs(direct - after("T = 0.8:", text)[-1]) < 4 * error < 0.004


def jax(text):
    assert after("\nT =", text) == pytest.approx([0.4, 0.3], abs=0.025)


def own_lattice(text):
    hybridisation, spin = estimates(text)[:, 0].reshape(-1, 2).T
    assert all(np.diff(hybridisation) > 0.1) and all(np.diff(spin) < -0.01) and spin[0] == pytest.approx(0.25, abs=0.01)


CHECKS = {
    check.__name__.replace("_", "-"): check for check in (critical_point, jax, trapped_gas, first_run, own_lattice)
}


@pytest.mark.parametrize("guide", sorted((DOCS / "guides").glob("*.md")), ids=lambda guide: guide.stem)
def test_the_output_that_a_guide_shows_is_right(guide):
    CHECKS[guide.stem](outputs(guide))


@pytest.mark.slow
@pytest.mark.platforms
@pytest.mark.parametrize("name", CHECKS)
def test_a_guide_prints_what_it_shows(name, tmp_path):
    original = DOCS / "guides" / f"{name}.md"
    copy = Path(shutil.copy(original, tmp_path))
    subprocess.run([sys.executable, DOCS / "run_guide.py", copy], check=True)
    CHECKS[name](outputs(copy))
    # On another processor, rounding may send the chains another way.
    (shown, shown_errors), (found, errors) = (estimates(outputs(guide)).T for guide in (original, copy))
    assert len(found) == len(shown) and all(np.abs(found - shown) <= 4.5 * np.hypot(errors, shown_errors))
    assert 0.6 < np.median(errors / shown_errors) < 1.6
    assert list((tmp_path / "figures").glob("*.png"))
