"""The parameters that tell results apart, and how figures spell them."""

from collections.abc import Iterable
from typing import Any

from jaxqmc.observables.catalogue import describe as describe_observable
from jaxqmc.results import Result, queries, tables

MARKERS = "os^Dv<>ph"
_SYMBOLS = {
    "size": "L",
    "sites": "N",
    "t_up": r"t_\uparrow",
    "t_down": r"t_\downarrow",
    "beta": r"\beta",
    "temperature": "T",
    "projection": r"\Theta",
    "U": "U",
    "gamma": r"\Gamma",
    "delta_r": r"\Delta_R",
    "delta_tau": r"\Delta\tau",
}


def parameters(result: Result) -> dict[str, Any]:
    """The model, the method, the seed and the options that the user set. None is a parameter it lacks."""
    values = tables.parameters(result)
    del values["sweeps"]
    beta = result.problem.beta
    values |= {"temperature": 1 / beta if beta else 0.0, "sites": result.problem.model.lattice.n_sites}
    return values | (queries.chosen_options(result) or {"seed": None})


def symbol(name: str) -> str:
    tex = _SYMBOLS.get(name) or describe_observable(name).symbol
    return f"${tex}$" if tex else name.replace("_", " ")


def describe(values: dict[str, Any], names: Iterable[str]) -> str:
    words = []
    for name in names:
        if (value := values.get(name)) is not None:
            text = f"{value:.6g}".replace("-", "−") if isinstance(value, float) else str(value)
            words.append(text if name in ("lattice", "boundary", "method") else f"{symbol(name)} = {text}")
    return ", ".join(words)


def thermal_name(rows: list[dict[str, Any]]) -> str:
    """Whichever of beta and temperature has the rounder values, and so was probably the one chosen."""
    warm = [row for row in rows if row["beta"]]
    return min(("beta", "temperature"), key=lambda name: sum(len(f"{row[name]:.12g}") for row in warm))


def heading(rows: list[dict[str, Any]]) -> list[str]:
    """The parameters that define the physics, in the order of a title."""
    return ["lattice", "boundary", "size", "U", "t_up", "t_down", thermal_name(rows), "projection", "method"]
