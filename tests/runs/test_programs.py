"""Compiled programs on disk: when they are used, and when they must not be."""

import json
import os
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqmc.runs.chains import cache, programs
from jaxqmc.support import lazy


@pytest.fixture(scope="module", autouse=True)
def no_stored_programs():
    """This replaces the fixture that switches them off."""


@pytest.fixture
def store(tmp_path, monkeypatch):
    """`run` calls a program as a new process would, and says whether it had to be built."""
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(programs, "_loaded", {})

    def run(name="triple", size=3, dtype="float32"):
        built, x = [], jnp.arange(size, dtype=dtype)
        programs._loaded.clear()
        with cache.persistent():
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            # JAX's own cache gets the same program.
            jax.jit(lambda x: 3 * x)(x)
            function = programs.program(name, partial(lambda: built.append(1) or jax.jit(lambda x: 3 * x)), x)
            assert function(x).tolist() == list(range(0, 3 * size, 3))
        return bool(built)

    return SimpleNamespace(run=run, files=lambda: sorted(tmp_path.glob("*/programs-*/*")))


def test_a_program_is_built_once_for_each_name_and_shape(store):
    variants = [{}, {"name": "other"}, {"size": 4}, {"dtype": "int32"}]
    assert [store.run(**x) for x in variants * 2] == [True] * 4 + [False] * 4
    assert [path.stat().st_mode & 0o777 for path in store.files()] == [0o600] * 4
    assert store.files()[0].parent.stat().st_mode & 0o777 == 0o700


def test_other_versions_settings_and_source_build_it_again(store, monkeypatch):
    assert store.run()
    with jax.threefry_partitionable(not jax.config.values["jax_threefry_partitionable"]):
        assert store.run()
    for change in ((programs.jaxlib, "__version__", "0"), (programs, "_source", lambda: "0")):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert store.run()
    with monkeypatch.context() as patch:
        patch.setenv("PJRT_NPROC", "7")
        assert store.run()
    assert not store.run()


def test_source_that_has_changed_since_the_import_is_never_stored(store, monkeypatch):
    monkeypatch.setattr(lazy, "IMPORTED_AT", 0.0)
    assert store.run() and store.run() and not store.files()


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "spoil",
    [flip_a_bit, lambda path: os.truncate(path, 100), lambda path: path.chmod(0o660)],
    ids=["bit", "cut", "mode"],
)
def test_a_file_that_is_damaged_or_that_others_can_write_is_replaced(store, spoil):
    store.run()
    spoil(*store.files())
    assert store.run() and not store.run()


def test_a_file_under_the_name_of_another_is_not_used(store):
    store.run()
    (first,) = store.files()
    store.run(size=4)
    (second,) = set(store.files()) - {first}
    first.replace(second)
    assert store.run(size=4)


def test_a_folder_that_others_can_write_is_not_used(store):
    store.run()
    store.files()[0].parent.chmod(0o777)
    assert store.run() and store.run()


def test_the_least_recently_used_files_make_room(store, monkeypatch):
    store.run("a")
    monkeypatch.setattr(programs, "_MOST_BYTES", 2.5 * store.files()[0].stat().st_size)
    store.run("b")
    for path in store.files():
        os.utime(path, (0, 0))
    assert not store.run("a") and store.run("c")
    assert len(store.files()) == 2 and not store.run("a") and not store.run("c")


SCRIPT = """
import json, jaxqmc
from jaxqmc.lctaux import sweep
traced, summarise = [], sweep.summarise
sweep.summarise = lambda *arguments: traced.append(1) or summarise(*arguments)
result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), 4.0), beta=2.0, sweeps=50, workers=1, chains=1)
print(json.dumps([bool(traced), result["szsz"].mean.tolist()]))
"""


@pytest.mark.slow
@pytest.mark.platforms
def test_a_second_process_traces_nothing_and_gets_the_same_numbers(tmp_path):
    def run():
        variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=variables))

    (traced, first), (traced_again, second) = run(), run()
    assert traced and not traced_again and first == second and np.std(first) > 0
