"""The samplers by name. Importing one imports JAX, so that is put off until it is needed."""

import importlib
from typing import TYPE_CHECKING

from jaxqmc.errors import one_of

if TYPE_CHECKING:
    from jaxqmc.sampler import Method

EXACT = "exact"
MODULES = {"lctaux": "jaxqmc.lctaux.method", "ctint": "jaxqmc.ctint.method"}


def module_of(name: str) -> str:
    return MODULES[one_of("method", name, MODULES)]


def imported(module: str) -> "Method":
    return importlib.import_module(module).METHOD


def named(name: str) -> "Method":
    return imported(module_of(name))
