"""The methods by name, with their options. A sampler imports JAX, so it is loaded only when it has to run."""

from collections.abc import Iterable
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxqmc.models.problem import Problem
from jaxqmc.sampling.readout import Readout
from jaxqmc.sampling.settings import Settings
from jaxqmc.support.errors import InputError, one_of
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
    operators: bool = False
    """Whether it can measure one-body operators."""
    variant_of: str | None = None
    """The method that users know it as, if it takes that method's place away from half filling."""


_MOVES = Option("The number of moves in a sweep.", study="axis")
_CAPACITY = Option("The number of slots for vertices to start with. It grows if it is too small.", int, study="axis")

EXACT = "exact"
"""The method that diagonalises the Hamiltonian. It is not a sampler: it has no chains and no settings."""
SIGNED = "ctint_signed"
"""The sampler that serves as CT-INT for a model without the symmetry between particles and holes."""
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
        operators=True,
    ),
    "ctint": Sampler(
        "jaxqmc.ctint.method:METHOD",
        "jaxqmc.ctint.settings:Settings",
        "jaxqmc.ctint.readout:READOUT",
        {
            "capacity": _CAPACITY,
            "delta_r": Option("The largest distance, in bonds, between two vertices of a move.", int, study="axis"),
            "delta_tau": Option("The range in time within which those two vertices lie.", float, study="axis"),
            "moves": _MOVES,
            "regulator": Option("The ε of the sampled weight: one number, or one for each spin.", study="axis"),
        },
    ),
    SIGNED: Sampler(
        "jaxqmc.ctint.signed.method:METHOD",
        "jaxqmc.ctint.signed.settings:Settings",
        "jaxqmc.ctint.signed.readout:READOUT",
        {"capacity": _CAPACITY, "moves": _MOVES},
        variant_of="ctint",
    ),
}


def sampler(name: str) -> Sampler:
    return SAMPLERS[one_of("method", name, SAMPLERS)]


def checked(label: str, name: object) -> str:
    """The name of a sampler or of the exact solver. Any other is refused, as a bad value of the option `label`."""
    return one_of(label, name, [*(name for name, x in SAMPLERS.items() if not x.variant_of), EXACT])


def choose(name: str | None, problems: Iterable[Problem]) -> str:
    """The sampler or the exact solver that serves all these problems, given the user's choice of a method, if any."""
    doped = next((problem for problem in problems if problem.asymmetry), None)
    if not doped or name == EXACT:
        return name or "lctaux"
    if name and name != public_name(SIGNED):
        doped.require_half_filling(name, f"use the method {public_name(SIGNED)}, or leave the method out")
    return SIGNED


def check_derivatives(problem: Problem) -> None:
    """Refuse a problem that no sampler can differentiate."""
    problem.require_half_filling(
        "a sampled derivative, and so a search for a crossing,", f"scan the parameter, or use the method {EXACT}"
    )


def check_operators(name: str, problem: Problem) -> None:
    """Refuse a method that cannot measure the problem's operators."""
    if problem.operators and name != EXACT and not sampler(name).operators:
        problem.require_half_filling("a sampled operator", f"use the method {EXACT}, or the built-in correlations")
        raise InputError(f"{public_name(name)} measures no operators: use lctaux or {EXACT}")


def in_words(name: str) -> str:
    """The name of a sampler for a message."""
    return name if public_name(name) == name else f"{public_name(name)} away from half filling"


def public_name(name: str) -> str:
    """The name by which users know a sampler or the exact solver."""
    return SAMPLERS[name].variant_of or name if name in SAMPLERS else name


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
