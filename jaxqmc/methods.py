"""The samplers by name, with their options. Importing a sampler imports JAX, so that is put off until needed."""

import importlib
from typing import TYPE_CHECKING, NamedTuple, cast

from jaxqmc.support.errors import one_of
from jaxqmc.support.option import Option

if TYPE_CHECKING:
    from jaxqmc.sampling.contract import Method
    from jaxqmc.sampling.readout import Readout


class Sampler(NamedTuple):
    module: str
    """It holds `METHOD`."""
    readout: str
    """The module that is its `Readout`."""
    options: dict[str, Option]
    """The settings that a user may give. The sampler checks their values."""


_CAPACITY = Option("the number of vertex slots to start with", int, study="axis")

EXACT = "exact"
DIFFERENTIABLE = ("lctaux", EXACT)
DYNAMIC = ("lctaux", EXACT)
SAMPLERS = {
    "lctaux": Sampler(
        "jaxqmc.lctaux.method",
        "jaxqmc.lctaux.readout",
        {
            "gamma": Option("Γ, in (−|U|/4, 0) or above 0", float, study="axis"),
            "windows": Option("the number of imaginary-time windows", int, study="axis"),
            "capacity": _CAPACITY,
            "proposals": Option("the density of proposed vertices", float, study="axis"),
            "distribution": Option("also measure the distribution of the staggered magnetisation", bool, study="size"),
        },
    ),
    "ctint": Sampler(
        "jaxqmc.ctint.method",
        "jaxqmc.ctint.readout",
        {
            "capacity": _CAPACITY,
            "delta_r": Option("the range in bonds of pair updates", int, study="axis"),
            "delta_tau": Option("the range in time of pair updates", float, study="axis"),
            "moves": Option("the moves in a sweep", study="axis"),
            "regulator": Option("ε of the sampled weight: one number, or one for each spin", study="axis"),
        },
    ),
}


def sampler(name: str) -> Sampler:
    return SAMPLERS[one_of("method", name, SAMPLERS)]


def checked(label: str, name: object) -> str:
    """The name of a sampler, or of the exact solver."""
    return one_of(label, name, [*SAMPLERS, EXACT])


def all_options() -> dict[str, Option]:
    return {name: option for entry in SAMPLERS.values() for name, option in entry.options.items()}


def named(name: str) -> "Method":
    return importlib.import_module(sampler(name).module).METHOD


def readout(name: str) -> "Readout":
    return cast("Readout", importlib.import_module(sampler(name).readout))
