"""File systems without locks, stale handles on NFS, and a compilation cache that a full disk has cut short."""

import errno
import fcntl
import io
import os
import socket
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import jax
import pytest
import toy

import jaxqmc
from jaxqmc import InputError
from jaxqmc.runs.chains import cache
from jaxqmc.runs.driver import quiet
from jaxqmc.support import files, locks


@pytest.fixture
def path(tmp_path, monkeypatch):
    toy.register(monkeypatch)
    return tmp_path / "run [1].h5"


def break_flock(monkeypatch, number=errno.ENOSYS):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, 524])
def test_without_flock_a_run_is_saved_and_guarded_with_a_warning(path, monkeypatch, caplog, number):
    break_flock(monkeypatch, number)
    with quiet():
        toy.simulate(sweeps=50, out=path)
    assert jaxqmc.resume(path, sweeps=50, workers=1).sweeps == 200 and not files.is_locked(path)
    assert caplog.text.count("has no locks") == 1
    with files.locked(path):
        assert files.is_locked(path)
        with pytest.raises(InputError, match="another job"):
            jaxqmc.resume(path)


def test_the_marker_of_a_killed_job_is_named_and_expires(path, monkeypatch):
    break_flock(monkeypatch)
    toy.simulate(sweeps=50, out=path)
    locks.beside(path, "lock").write_text("123\nother-node\n")  # As version 0.1.0 left it.
    (marker := locks.beside(path, "lease")).write_text("other-node 123")
    (leftover := locks.beside(path, "other-node-123.partial")).touch()
    with pytest.raises(InputError, match=r"other-node 123.*delete .*\.lease"):
        jaxqmc.resume(path)
    os.utime(marker, (0, time.time() - locks.LEASE_SECONDS - 1))
    assert not files.is_locked(path) and jaxqmc.resume(path, sweeps=1, workers=1).sweeps == 102
    assert not marker.exists() and not leftover.exists()
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as dead:
        marker.write_text(f"{socket.gethostname()} {dead.pid}")
    assert not files.is_locked(path)


def test_a_marker_is_kept_fresh_and_its_loss_stops_writing(path, monkeypatch):
    break_flock(monkeypatch)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.1)
    touched, marker = threading.Event(), locks.beside(path, "lease")
    monkeypatch.setattr(os, "utime", lambda name, *_, **__: name == marker and touched.set())
    with files.locked(path):
        files.replace(path, b"ours")
        assert touched.wait(60)
        marker.write_text("other-node 123")
        with pytest.raises(OSError, match="taken it over"):
            files.replace(path, b"late")
    assert path.read_bytes() == b"ours" and marker.exists()


@pytest.mark.parametrize("good_reads", [0, 1, 2])
def test_a_stale_handle_is_read_again(path, monkeypatch, good_reads):
    result = toy.simulate(sweeps=50, out=path)
    content, failures = path.read_bytes(), [errno.ESTALE] * 2

    class Stale(io.BytesIO):
        reads = 0

        def read(self, size):
            self.reads += 1
            if self.failure and self.reads > good_reads:
                raise OSError(self.failure, os.strerror(self.failure))
            return super().read(min(size, 4096))

    def opened(*_):
        file = Stale(content)
        file.failure = failures.pop() if failures else 0
        return file

    monkeypatch.setattr(Path, "open", opened)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    assert jaxqmc.load(path).to_dict() == result.to_dict() and not failures
    for number in (errno.ESTALE, errno.EIO):
        failures[:] = [number] * 20
        with pytest.raises(InputError, match=f"cannot read .*: {os.strerror(number)}"):
            jaxqmc.load(path)


@pytest.fixture
def compiling(tmp_path, monkeypatch):
    """Compiles a function that JAX does not remember, and returns the warnings."""
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path)

    def run(factor=2):
        with warnings.catch_warnings(record=True) as caught, cache.persistent():
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            assert jax.jit(lambda x: factor * x)(3) == 3 * factor
        return [str(warning.message) for warning in caught]

    return run


@pytest.mark.parametrize("flock", [True, False])
def test_a_truncated_entry_of_the_cache_is_replaced(compiling, tmp_path, monkeypatch, flock):
    if not flock:
        break_flock(monkeypatch, errno.ENOLCK)
    assert compiling() == []
    (entry,) = tmp_path.rglob("jit__lambda*-cache")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert compiling() == [] and entry.stat().st_size > 0.9 * size


def test_a_failed_write_leaves_nothing_in_the_cache(compiling, tmp_path, monkeypatch):
    write = Path.write_bytes

    def full(self, content):
        write(self, content[:10])
        raise OSError(errno.ENOSPC, "No space left")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert "No space left" in compiling()[0]
    assert not list(tmp_path.rglob("*-cache"))
    assert compiling(5) == [] and list(tmp_path.rglob("*-cache"))
