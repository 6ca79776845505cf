"""Settings for every test: one BLAS thread, repeatable property tests, and checks of the kernels' shapes."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

install_import_hook(["jaxqmc.lctaux", "jaxqmc.ctint"], "shapes.checked")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def no_stored_programs():
    """A stored program would skip the checks of shapes, and one built from patched code must never be stored."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxqmc.runs.chains.cache.private_folder", lambda: None)
        yield


@pytest.fixture
def x64():
    """Double precision, for tests that call the pure functions directly."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests of the algebra, whose tiny matrices take far longer to compile for than to multiply."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
