"""Files of format version 3 open, merge and resume. data/format-3/make.py made them."""

import shutil

import h5py
import pytest
import toy
from reference import BY_SYMMETRY, DATA

import jaxqmc

FOLDER = DATA / "format-3"


def test_the_warnings_are_read_as_they_were_stored():
    with h5py.File(FOLDER / "projector.h5") as file:
        assert file.attrs["format_version"] == 3
    found = [(x.kind, x.observables) for x in jaxqmc.load(FOLDER / "projector.h5").warning_details]
    assert found == [("short_projection", ()), ("target_missed", ("energy",))]


@pytest.mark.parametrize(
    "name",
    ["projector", "ctint", "worm", "doped", pytest.param("operators", marks=[pytest.mark.slow, pytest.mark.platforms])],
)
def test_a_file_merges_and_resumes(name, tmp_path):
    first, second = (shutil.copy(FOLDER / f"{name}.h5", tmp_path / f"{copy}.h5") for copy in "ab")
    stored = jaxqmc.load(first)
    again, energy = jaxqmc.merge([first])["energy"], stored["energy"]
    assert (again.mean, again.error) == pytest.approx((energy.mean, energy.error), rel=1e-6)
    jaxqmc.resume(first, sweeps=20, workers=1)
    resumed = jaxqmc.resume(first, sweeps=20, workers=1)
    assert (stored.sweeps, resumed.sweeps) == (120, 160)
    assert [x for x in resumed if x in stored or x not in BY_SYMMETRY] == list(stored)
    toy.assert_same_bins(resumed, jaxqmc.resume(second, sweeps=40, workers=1))
