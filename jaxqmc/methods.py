"""The methods by name, with their options. A sampler imports JAX, so it is loaded only when it has to run."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxqmc.sampling.readout import Readout
from jaxqmc.sampling.settings import Settings
from jaxqmc.support.errors import one_of
from jaxqmc.support.option import Option

if TYPE_CHECKING:
    from jaxqmc.sampling.contract import Method


class Sampler(NamedTuple):
    """Where the parts of a sampler are, each as "module:name", and what a user may ask of it."""

    method: str
    """Its `Method`, which runs the chains."""
    settings: str
    """Its subclass of `Settings`."""
    readout: str
    """Its `Readout`, which turns its samples into observables."""
    options: dict[str, Option]
    """The settings that a user may give. The sampler checks their values."""
    derivatives: bool = False
    """Whether it can differentiate its observables."""
    dynamics: bool = False
    """Whether it can measure correlations in imaginary time."""


_CAPACITY = Option("The number of slots for vertices to start with. It grows if it is too small.", int, study="axis")

EXACT = "exact"
"""The method that diagonalises the Hamiltonian. It is not a sampler: it has no chains and no settings."""
SAMPLERS = {
    "lctaux": Sampler(
        "jaxqmc.lctaux.method:METHOD",
        "jaxqmc.lctaux.settings:Settings",
        "jaxqmc.lctaux.readout:READOUT",
        {
            "gamma": Option("The constant Γ in each vertex, between −|U|/4 and 0, or above 0.", float, study="axis"),
            "windows": Option("The number of windows into which imaginary time is cut.", int, study="axis"),
            "capacity": _CAPACITY,
            "proposals": Option("The number of proposed vertices per site and unit of time.", float, study="axis"),
            "distribution": Option("Also measure the distribution of the staggered magnetisation.", bool, study="size"),
        },
        derivatives=True,
        dynamics=True,
    ),
    "ctint": Sampler(
        "jaxqmc.ctint.method:METHOD",
        "jaxqmc.ctint.settings:Settings",
        "jaxqmc.ctint.readout:READOUT",
        {
            "capacity": _CAPACITY,
            "delta_r": Option("The largest distance, in bonds, between two vertices of a move.", int, study="axis"),
            "delta_tau": Option("The range in time within which those two vertices lie.", float, study="axis"),
            "moves": Option("The number of moves in a sweep.", study="axis"),
            "regulator": Option("The ε of the sampled weight: one number, or one for each spin.", study="axis"),
        },
    ),
}


def sampler(name: str) -> Sampler:
    return SAMPLERS[one_of("method", name, SAMPLERS)]


def checked(label: str, name: object) -> str:
    """The name of a sampler or of the exact solver. Any other is refused, as a bad value of the option `label`."""
    return one_of(label, name, [*SAMPLERS, EXACT])


def options_of(name: str) -> dict[str, Option]:
    """The options that are this method's own."""
    return SAMPLERS[name].options if name in SAMPLERS else {}


def all_options() -> dict[str, Option]:
    return {name: option for entry in SAMPLERS.values() for name, option in entry.options.items()}


def named(name: str) -> "Method[Any]":
    return resolve_name(sampler(name).method)


def settings_class(name: str) -> type[Settings]:
    return resolve_name(sampler(name).settings)


def readout(name: str) -> Readout:
    return resolve_name(sampler(name).readout)
