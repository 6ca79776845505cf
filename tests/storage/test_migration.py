"""What reading does to a file of an earlier format version. tests/releases has whole files of each release."""

import json
import shutil

import h5py
import numpy as np
import pytest
from reference import DATA

import jaxqmc
from jaxqmc.lctaux.schedule import axes
from jaxqmc.storage import hdf5

SENTENCES = [
    (
        "The run is too short for reliable error bars: 20 sweeps, with an autocorrelation time of 1.0.",
        "too_short",
        (),
    ),
    (
        "The chains have not converged: they, or their two halves, disagree on m4 (R̂ = 1.30). Run longer.",
        "not_converged",
        (),
    ),
    ("No finite value for binder, m4: a denominator averaged to zero. Run longer.", "not_finite", ("binder", "m4")),
    (
        "Heavy tails in binder_cdw (tail index 1.4), m4 (tail index 0.9): the variance may be infinite.",
        "heavy_tails",
        ("binder_cdw", "m4"),
    ),
    (
        "One rare event dominates the error bar of dbinder/dU, szsz. Run several times as long.",
        "rare_event",
        ("dbinder/dU", "szsz"),
    ),
    (
        "The projection is too short: it biases s_af_z by -0.1 (3.0 errors). Use a projection of 40.",
        "short_projection",
        (),
    ),
    ("A worker died (signal 9). Its chains are kept up to their last checkpoint.", "worker_died", ()),
    ("The budget ran out before the target error of energy, m2. Run longer.", "target_missed", ("energy", "m2")),
    (
        "The entropy's auxiliary runs have not finished. If they are no longer going, resume the run.",
        "entropy_pending",
        ("entropy", "free_energy"),
    ),
    (
        "The entropy rests on 1 auxiliary run(s) with warnings. At U = 1: Heavy tails in m4 (tail index 1.0): so.",
        "entropy_auxiliary",
        ("entropy", "free_energy"),
    ),
    ("Something that no release said about energy.", "other", ()),
]


@pytest.mark.parametrize("source", ["format-1.h5", "format-2/ctint.h5"])
def test_old_sentences_get_their_kinds_and_observables(source, tmp_path):
    path = shutil.copy(DATA / source, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["warnings"] = json.dumps([text for text, _, _ in SENTENCES])
    assert [(x.message, x.kind, x.observables) for x in jaxqmc.load(path).warning_details] == SENTENCES


def test_a_migrated_file_is_saved_in_the_current_version_and_says_the_same(tmp_path):
    old = jaxqmc.load(DATA / "release-0.1" / "projector.h5")
    old.save(tmp_path / "new.h5")
    with h5py.File(tmp_path / "new.h5") as file:
        assert file.attrs["format_version"] == hdf5.FORMAT_VERSION
    assert jaxqmc.load(tmp_path / "new.h5").to_dict() == old.to_dict()
    assert [x.kind for x in old.warning_details] == ["unchecked_projection"]


def test_a_projector_of_version_1_keeps_its_vertices_when_its_windows_are_rounded_up(tmp_path):
    """That version allowed any even number of windows, and the short chains need a multiple of four."""
    path = shutil.copy(DATA / "release-0.1" / "projector.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        group = file["groups/0"]
        group.attrs["settings"] = json.dumps(json.loads(group.attrs["settings"]) | {"windows": 10})
        group["state/time"][...] = 0.8 * group["state/time"][()]
        before = {name: x[0] for name, x in group["state"].items()}

    def vertices(state, windows):
        window, slot = np.nonzero(state["field"])
        times = window * 20 / windows + state["time"][window, slot]
        return sorted(zip(times, state["site"][window, slot], state["field"][window, slot], strict=True))

    (group,) = hdf5.read(tmp_path / "projector.h5", states=True)[0].groups
    after = {name: x[0] for name, x in group.state.items()}
    assert set(after) == {"site", "time", "field"} and len(vertices(before, 10)) > 10
    assert [axis.windows for axis in axes(group.settings.windows, group.settings.short_chains)] == [12, 6, 3]
    np.testing.assert_allclose(vertices(after, 12), vertices(before, 10), atol=1e-12)
    assert jaxqmc.load(path).settings["windows"] == 10
