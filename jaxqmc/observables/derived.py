"""The observables that follow from the primary ones, whichever method measured those."""

from typing import Any

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.pairs import pairs_of
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.support.arrays import Floats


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
    if lattice.has_cell:
        for axis in "zx":
            if (correlation := values.get(f"s{axis}s{axis}")) is not None:
                fourier = pairs_of(lattice).fourier(correlation, staggered=lattice.orbitals > 1)
                values[f"structure_factor_{axis}"] = fourier
        if "szsz" in values and max(lattice.shape) > 1:
            values["correlation_ratio"] = _correlation_ratio(model, values["szsz"])
    return {name: values[name] for name, x in CATALOGUE.items() if name in values and x.sampled and not x.axes} | values


def _correlation_ratio(model: Hubbard, szsz: Floats) -> Any:
    """1 − S(Q + δq)/S(Q), averaged over the smallest steps δq along the longest directions."""
    shape = model.lattice.shape
    factor = pairs_of(model.lattice).fourier(szsz, staggered=True)
    steps = np.eye(len(shape), dtype=int)[np.array(shape) == max(shape)]
    peak, *beside = (factor[(Ellipsis, *step)] for step in ([0] * len(shape), *steps))
    return 1 - sum(beside) / len(steps) / peak
