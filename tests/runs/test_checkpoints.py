"""Checkpoints: resuming, guarding and reading them."""

import json
import resource
import signal
from contextlib import contextmanager

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError
from jaxqmc.runs import driver
from jaxqmc.runs.chains import warmup
from jaxqmc.runs.workers import stopping
from jaxqmc.sampling.samples import Sample
from jaxqmc.support import files
from jaxqmc.support.files import is_locked


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    toy.register(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run ü.h5"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "run.h5"
    with pytest.MonkeyPatch.context() as monkeypatch:
        toy.register(monkeypatch)
        return path, toy.simulate(sweeps=100, out=path)


def test_a_resumed_run_has_the_same_bins(path):
    options = {"capacity": 115, "warmup": 3}
    toy.simulate(sweeps=501, out=path, **options)
    whole = toy.simulate(sweeps=1002, **options)
    toy.assert_same_bins(jaxqmc.resume(path, sweeps=501, workers=1), whole)
    toy.assert_same_bins(jaxqmc.load(path), whole)
    assert jaxqmc.load(path).to_dict()["observables"] == whole.to_dict()["observables"]
    assert jaxqmc.resume(path).sweeps == whole.sweeps, "a finished run has nothing left to do"


def test_a_run_stopped_in_its_warm_up_resumes_to_the_same_bins(path, monkeypatch):
    answers = iter([False] * 5)
    with monkeypatch.context() as patch:
        patch.setattr(stopping.Stop, "__call__", lambda _: next(answers, True))
        early = toy.simulate(sweeps=100, out=path)
    assert early.sweeps == 0 < early.diagnostics["warmup_sweeps"] and not jaxqmc.load(path).finished
    toy.assert_same_bins(jaxqmc.resume(path, workers=1), toy.simulate(sweeps=100))


def test_a_stretch_of_warm_up_that_is_to_be_reused_is_kept_in_the_file(path, monkeypatch):
    model, conclude, ended = jaxqmc.Hubbard(jaxqmc.chain(34), U=2.0), warmup.conclude, []
    with monkeypatch.context() as patch:
        patch.setattr(warmup, "conclude", lambda *arguments: ended.append(conclude(*arguments)))
        patch.setattr(stopping.Stop, "__call__", lambda _: len(ended) == 2)
        assert toy.simulate(model, sweeps=100, out=path).diagnostics["warmup_sweeps"] == 24
    resumed = jaxqmc.resume(path, workers=1)
    assert resumed.diagnostics["warmup_sweeps"] == 40
    toy.assert_same_bins(resumed, toy.simulate(model, sweeps=100))


def test_resume_true_continues_up_to_a_total(path):
    for sweeps, total in ((50, 100), (120, 240), (120, 240), (30, 240)):
        assert toy.simulate(sweeps=sweeps, out=path, resume=True).sweeps == total
    toy.assert_same_bins(jaxqmc.load(path), toy.simulate(sweeps=120))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exists"),
        ({"resume": True, "beta": 2.0}, "beta is 1.0, not 2.0"),
        ({"resume": True, "seed": 1}, "seed"),
        ({"resume": True, "rho": 0.1}, "rho"),
        ({"resume": True, "method": "exact"}, "method is toy"),
        ({"overwrite": True, "drift": 2.0}, "cannot be repaired"),
    ],
)
def test_a_refusal_leaves_the_file_as_it_was(stored, options, cause):
    path, _ = stored
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        toy.simulate(sweeps=200, out=path, **options)
    assert path.read_bytes() == before


def test_overwriting_when_asked(path):
    toy.simulate(sweeps=10, out=path)
    toy.simulate(sweeps=20, out=path, overwrite=True)
    assert jaxqmc.load(path).sweeps == 40


def test_a_second_writer_is_refused_under_any_name(stored, tmp_path):
    path, result = stored
    (tmp_path / "link.h5").symlink_to(path)
    with files.locked(path):
        assert is_locked(path) and jaxqmc.load(path).sweeps == result.sweeps
        with pytest.raises(InputError, match="another job"):
            jaxqmc.resume(tmp_path / "link.h5")
    assert not is_locked(path)


def test_functions_are_measured_and_needed_again(path):
    functions = {"square": jnp.square}
    toy.simulate(sweeps=500, out=path, functions=functions)
    with pytest.raises(InputError, match="same functions"):
        jaxqmc.resume(path, sweeps=500)
    square = jaxqmc.resume(path, sweeps=500, functions=functions, workers=1)["square"]
    assert abs(square.mean - 1) < 4 * square.error < 0.25


@contextmanager
def full_disk():
    """Make the system fail every write past the first kilobyte of a file."""
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_leaves_the_last_checkpoint(path, monkeypatch):
    monkeypatch.setattr(driver.LOG, "disabled", True)
    toy.simulate(sweeps=100, out=path)
    with pytest.raises(jaxqmc.RunError, match="could not be written") as failure, full_disk():
        jaxqmc.resume(path, sweeps=100, workers=1)
    assert jaxqmc.load(path).sweeps == 200 and not list(path.parent.glob(".*.partial"))
    toy.assert_same_bins(jaxqmc.resume(path, sweeps=100, workers=1), failure.value.result)


@given(st.floats(0, 0.999))
def test_a_truncated_file_is_refused(stored, share):
    path, _ = stored
    content = path.read_bytes()
    path.with_name("cut.h5").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="truncated|not an HDF5"):
        jaxqmc.load(path.with_name("cut.h5"))


def test_damaged_bins_are_noticed(stored, path):
    content, sums = stored[0].read_bytes(), stored[1]._run.groups[0].accumulator.bins.sums[Sample("energy")].tobytes()
    path.write_bytes(content.replace(sums, sums[::-1]))
    with pytest.raises(InputError, match="damaged"):
        jaxqmc.load(path)


def test_foreign_files_are_refused(stored, path):
    with pytest.raises(InputError, match="No such file"):
        jaxqmc.load(path)
    with h5py.File(path, "w") as file:
        file["x"] = 1
    with pytest.raises(InputError, match="not a jaxqmc result"):
        jaxqmc.resume(path)
    path.write_bytes(stored[0].read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match="upgrade"):
        jaxqmc.load(path)


def test_a_file_with_an_unknown_state_still_reports(stored, path):
    path.write_bytes(stored[0].read_bytes())
    with h5py.File(path, "r+") as file:
        file.move("groups/0/state/x", "groups/0/state/y")
    assert jaxqmc.load(path)["energy"] == stored[1]["energy"]
    with pytest.raises(InputError, match="not resumed"):
        jaxqmc.resume(path, sweeps=1, workers=1)


def test_a_merged_result_can_be_saved_but_not_resumed(stored, path):
    merged = jaxqmc.merge([stored[0], toy.simulate(sweeps=70, seed=1)])
    merged.save(path)
    assert jaxqmc.load(path).to_dict() == merged.to_dict()
    with pytest.raises(InputError, match="exists"):
        merged.save(path)
    with pytest.raises(InputError, match="original files"):
        jaxqmc.resume(path, sweeps=1)


def test_an_exact_result_is_stored_with_zero_errors(path):
    jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(2, "open"), U=3.0), projection=1, method="exact", out=path)
    result = jaxqmc.resume(path)
    assert (result["energy"].mean, result["energy"].error) == (pytest.approx(-1.25), 0)
    assert np.ptp(result.resample("energy", 5)["energy"]) == 0
    with h5py.File(path) as file:
        assert json.loads(file.attrs["problem"])["U"] == 3
