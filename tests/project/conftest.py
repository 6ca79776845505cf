"""The manual and the docstrings have some examples in common, which need to be compiled only once."""

import pytest

from jaxqmc.runs.chains import cache


@pytest.fixture(autouse=True)
def shared_compilations():
    with cache.persistent():
        yield
