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
