"""The observables that follow from the primary ones, whichever method measured those."""

from typing import Any

import numpy as np

from jaxqmc.model import Hubbard
from jaxqmc.pairs import Floats, pairs_of

SCALARS = (
    "energy",
    "kinetic_up",
    "kinetic_down",
    "double_occupancy",
    "s_af_z",
    "s_af_x",
    "m2",
    "m4",
    "binder",
    "szsz_nn",
    "sxsx_nn",
    "correlation_ratio",
    "quasiparticle_weight_up",
    "quasiparticle_weight_down",
)
"""The built-in scalar observables, in the order of tables."""

CORRELATIONS = ("szsz", "sxsx", "green_up", "green_down")
"""⟨S^z_i S^z_j⟩, ⟨S^x_i S^x_j⟩ and ⟨c_iσ c†_jσ⟩, as arrays of `Pairs.shape`."""


def derive(model: Hubbard, primary: dict[str, Any]) -> dict[str, Any]:
    """Add the energy, m2, the Binder ratio, S(q) and the correlation ratio, where their inputs are present."""
    values = dict(primary)
    lattice = model.lattice
    if "energy" not in values and {"kinetic_up", "kinetic_down", "double_occupancy"} <= values.keys():
        interaction = model.U * (values["double_occupancy"] - 0.25)
        values["energy"] = values["kinetic_up"] + values["kinetic_down"] + interaction
    if "s_af_z" in values:
        values["m2"] = values["s_af_z"] / lattice.n_sites
        if "m4" in values:
            values["binder"] = values["m4"] / values["m2"] ** 2
    if lattice.name != "graph":
        for axis in "zx":
            if (correlation := values.get(f"s{axis}s{axis}")) is not None:
                fourier = pairs_of(lattice).fourier(correlation, staggered=lattice.name == "honeycomb")
                values[f"structure_factor_{axis}"] = fourier
        if "szsz" in values and max(lattice.shape) > 1:
            values["correlation_ratio"] = _correlation_ratio(model, values["szsz"])
    return {name: values[name] for name in SCALARS if name in values} | values


def _correlation_ratio(model: Hubbard, szsz: Floats) -> Any:
    """1 − S(Q + δq)/S(Q), averaged over the smallest steps δq along the longest directions."""
    shape = model.lattice.shape
    factor: Any = pairs_of(model.lattice).fourier(szsz, staggered=True)
    steps = np.eye(len(shape), dtype=int)[np.array(shape) == max(shape)]
    beside = sum(factor[(..., *step)] for step in steps) / len(steps)
    return 1 - beside / factor[(..., *[0] * len(shape))]
