"""The parameters that tell results apart, and how figures spell them."""

from collections.abc import Iterable
from typing import Any

from jaxqmc.derivatives.labels import split
from jaxqmc.models.hubbard import FIELDS
from jaxqmc.models.lattice import Lattice
from jaxqmc.observables.catalogue import describe as describe_observable
from jaxqmc.results import Result, queries, tables
from jaxqmc.results.formatting import SET, TERMS, operators, temperature, thermal_name

MARKERS = "os^Dv<>ph"
"""Successive curves of a figure take these markers of matplotlib in turn."""
_SYMBOLS = {
    "size": "L",
    "sites": "N",
    "t_up": r"t_\uparrow",
    "t_down": r"t_\downarrow",
    "beta": r"\beta",
    "temperature": "T",
    "projection": r"\Theta",
    "U": "U",
    "mu": r"\mu",
    "field": "h",
    "trap": "V",
    "target_density": "n",
    "gamma": r"\Gamma",
    "delta_r": r"\Delta_R",
    "delta_tau": r"\Delta\tau",
}


def parameters(result: Result) -> dict[str, Any]:
    """Return the parameters of a result by name: those of the model, the method, the seed and the user's options.

    A parameter that does not apply, such as `beta` in a ground state, is None.
    """
    values = tables.parameters(result)
    del values["sweeps"]
    beta, lattice = result.problem.beta, result.problem.model.lattice
    # A projection that each run chose for itself does not tell curves apart.
    values |= lattice_parameters(lattice) | {"projection": queries.identity(result)["projection"]}
    values |= {name: getattr(result.problem.model, name) for name in FIELDS}
    values |= {"temperature": temperature(beta), "sites": lattice.n_sites, "operators": operators(result.problem)}
    return values | (queries.chosen_options(result) or {"seed": None})


def lattice_parameters(lattice: Lattice) -> dict[str, float]:
    return {SET + name: value for name, value in lattice.parameters.items()}


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def symbol(name: str) -> str:
    """Return the label of a parameter or an observable, in TeX if it has a symbol."""
    if name.startswith(SET):
        return name.removeprefix(SET)
    return f"${tex(name)}$" if tex(name) else literal(name.replace("_", " "))


def tex(name: str) -> str:
    """Return the symbol of a parameter or an observable, without dollar signs. It is empty if there is none."""
    if (parts := split(name)) and all(map(tex, parts)):
        return r"\partial ({}) / \partial {}".format(*map(tex, parts))
    return _SYMBOLS.get(name) or describe_observable(name).symbol


def describe(values: dict[str, Any], names: Iterable[str]) -> str:
    """Spell the parameters `names` for a title or a legend, as in "square, $L$ = 4, $U$ = 2"."""
    words = []
    for name in names:
        if (value := values.get(name)) is not None:
            text = f"{value:.6g}".replace("-", "−") if isinstance(value, float) else literal(str(value))
            words.append(text if name in ("lattice", "boundary", "method") else f"{symbol(name)} = {text}")
    return ", ".join(words)


def heading(rows: list[dict[str, Any]]) -> list[str]:
    """List the parameters that define the physics, in the order in which a title names them."""
    terms = [name for name in TERMS if any(row.get(name) for row in rows)]
    # A μ that each run chose for its density does not tell curves apart.
    terms = [name for name in terms if name != "mu" or not all(row.get("target_density") for row in rows)]
    model = [
        "U",
        "t_up",
        "t_down",
        *terms,
        *dict.fromkeys(name for row in rows for name in row if name.startswith(SET)),
    ]
    cell = ["cell"] * (len({row.get("cell") for row in rows}) > 1)
    return [
        "lattice",
        *cell,
        "boundary",
        "size",
        *model,
        thermal_name(row["beta"] for row in rows),
        "projection",
        "method",
    ]


def title(result: Result) -> str:
    row = parameters(result)
    return describe(row, heading([row]))
