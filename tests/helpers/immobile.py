"""Exact values for t↓ = 0 on up to 16 sites: each arrangement of the ↓ particles is a potential for free ↑ ones."""

import itertools

import numpy as np
from scipy import special

from jaxqmc.models.hubbard import one_body_matrices


def immobile(model, beta):
    (up, down), U = one_body_matrices(model), model.site_interactions()
    heavy = np.array(list(itertools.product((0.0, 1.0), repeat=len(U))))
    levels, orbitals = np.linalg.eigh(up + (U * (heavy - 0.5))[:, None] * np.eye(len(U)))
    weights = special.softmax(np.logaddexp(0, -beta * levels).sum(1) - beta * heavy @ (np.diag(down) - U / 2))
    light = np.einsum("cim,cm->ci", orbitals**2, special.expit(-beta * levels))
    return {
        "density": weights @ (light + heavy).mean(1),
        "magnetisation": weights @ (light - heavy).mean(1) / 2,
        "double_occupancy": weights @ (light * heavy).mean(1),
        "density_profile_up": weights @ light,
        "density_profile_down": weights @ heavy,
    }
