"""The parameters that tell results apart, and how figures spell them."""

from collections.abc import Iterable
from typing import Any

from jaxqmc.runs import Result, formatting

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
    "energy": "E/N",
    "kinetic_up": r"K_\uparrow/N",
    "kinetic_down": r"K_\downarrow/N",
    "double_occupancy": r"\langle n_\uparrow n_\downarrow \rangle",
    "s_af_z": r"S^z_\mathrm{AF}",
    "s_af_x": r"S^x_\mathrm{AF}",
    "m2": "M_2",
    "m4": "M_4",
    "binder": "M_4/M_2^2",
    "szsz_nn": r"\langle S^z_i S^z_j \rangle_\mathrm{nn}",
    "sxsx_nn": r"\langle S^x_i S^x_j \rangle_\mathrm{nn}",
    "quasiparticle_weight_up": r"Z_\uparrow",
    "quasiparticle_weight_down": r"Z_\downarrow",
    "entropy": "S/N",
    "free_energy": "F/N",
    "magnetisation_distribution": "P(m)",
}


def parameters(result: Result) -> dict[str, Any]:
    """The model, the method, the seed and the options that the user set. None is a parameter it lacks."""
    values = formatting.parameters(result)
    del values["sweeps"]
    beta, groups = result.problem.beta, result._run.groups
    values |= {"temperature": 1 / beta if beta else 0.0, "sites": result.problem.model.lattice.n_sites}
    return values | (groups[0].options if groups else {"seed": None})


def symbol(name: str) -> str:
    return f"${_SYMBOLS[name]}$" if name in _SYMBOLS else name.replace("_", " ")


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
