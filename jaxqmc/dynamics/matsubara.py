"""The stored form of the Matsubara Green's function G(iω_n), and the self-energy Σ that follows from it.

G = 1/(iω − K − Σ), where K holds the hopping, the site energies, μ and h. It is kept at the first `N_FREQUENCIES`
positive frequencies ω_n = (2n + 1)π/β.

A translation-invariant model stores G_ab(k) = Σ_R exp(−ik·R) G_{0a,Rb}, where R runs over the cells and a and b over
the sites of a cell. A momentum k = Σ_d n_d b_d / L_d is indexed by its integers n_d, with n_d + ½ in the sum along an
antiperiodic direction. Here b_d are the reciprocal vectors and L_d the lengths. The axes a and b come before those of
k, and are left out if a cell has one site. Any other model stores G_ij between the sites.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.hubbard import Hubbard, one_body_matrices, translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.support.arrays import namespace
from jaxqmc.support.lapack import each_matrix

N_FREQUENCIES = 8
"""This many Matsubara frequencies are measured and stored. The shapes of the stored arrays depend on it."""

_ARRAYS = ("matsubara_green", "self_energy")
NAMES = tuple(f"{name}_{spin}_{part}" for name in _ARRAYS for spin in ("up", "down") for part in ("real", "imag"))
"""The names of the arrays that `observables` returns."""
LARGEST_RELATIVE_ERROR = 0.15
"""The self-energy is withheld while G has a larger relative error, since the error bar of 1/G would not hold."""


def frequencies(beta: float) -> NDArray[np.float64]:
    """The Matsubara frequencies ω_n = (2n + 1)π/β that are stored."""
    return (2 * np.arange(N_FREQUENCIES) + 1) * np.pi / beta


def reduce(model: Hubbard, site_green: NDArray[Any]) -> NDArray[Any]:
    """Bring matrices between the sites into the stored form. Leading axes, such as spin and frequency, are kept."""
    if not translation_invariant(model):
        return site_green
    pairs = pairs_of(model.lattice)
    lead = site_green.shape[:-2]
    by_class = (site_green * pairs.sign).reshape(*lead, -1)[..., np.argsort(pairs.index, axis=None)]
    return from_displacements(model, by_class.reshape(*lead, *pairs.shape, -1).mean(axis=-1))


def from_displacements(model: Hubbard, green: NDArray[Any]) -> NDArray[Any]:
    """Fourier transform a translation-invariant G from the axes (..., *Pairs.shape) to the stored form."""
    lattice = model.lattice
    shifts = [fractions[0] for fractions in lattice.fractions(single_particle=True)]
    twist = np.exp(-2j * np.pi * np.tensordot(shifts, np.meshgrid(*lattice.steps, indexing="ij"), 1))
    return namespace(green).fft.fftn(green * twist, axes=tuple(range(-len(lattice.shape), 0)))


def observables(problem: Problem, green: NDArray[Any], half_filled: bool = True) -> dict[str, Any]:
    """The real and imaginary parts of G and of Σ = iω − K − G⁻¹, by name.

    `green` is the complex G, with the axes (..., spin, frequency) before those of the stored form. A `half_filled` ring
    that has the momentum k_F = π/2 also gets the quasiparticle weights 1/(1 − Im Σ(k_F, iπT)/πT).
    """
    model = problem.model
    free = free_inverse(problem)
    self_energy = as_stored(model, free - inverse(as_matrices(model, green)))
    values = {}
    for index, spin in enumerate(("up", "down")):
        g, sigma = (namespace(x).take(x, index, axis=-as_stored(model, free).ndim) for x in (green, self_energy))
        for name, array in zip(_ARRAYS, (g, sigma), strict=True):
            values[f"{name}_{spin}_real"], values[f"{name}_{spin}_imag"] = array.real, array.imag
        if half_filled and (fermi_point := _fermi_point(model)) is not None:
            at_fermi_point = sigma[..., 0, fermi_point]
            values[f"quasiparticle_weight_{spin}"] = 1 / (1 - at_fermi_point.imag * problem.time / math.pi)
    return values


def dressed(problem: Problem, scattering: NDArray[Any]) -> NDArray[Any]:
    """G = G₀ + G₀TG₀ for the `scattering` matrix T. Both are in the stored form."""
    free = inverse(free_inverse(problem))
    return as_stored(problem.model, free + free @ as_matrices(problem.model, scattering) @ free)


def _fermi_point(model: Hubbard) -> int | None:
    """The index of k = π/2 on a ring of 4m sites or an antiperiodic one of 4m + 2, and otherwise None."""
    lattice = model.lattice
    if not translation_invariant(model) or not len(lattice.shape) == lattice.orbitals == 1:
        return None
    found = np.flatnonzero(np.abs(lattice.fractions(single_particle=True)[0] - 0.25) < 1e-12)
    return int(found[0]) if len(found) else None


def unresolved(errors: Mapping[str, Any]) -> dict[str, str]:
    """The self-energies to withhold, each with the reason, given the error bars of `observables` by name."""
    return {
        name: f"G(iω) is known to {relative:.0%} only, and its inverse needs {LARGEST_RELATIVE_ERROR:.0%} "
        "for an error bar that holds: run longer"
        for name, relative in relative_errors(errors).items()
        if not relative <= LARGEST_RELATIVE_ERROR
    }


def relative_errors(errors: Mapping[str, Any]) -> dict[str, Any]:
    """For each self-energy among the `errors`, the largest relative error of the G that it comes from.

    Σ goes as 1/G, so its error bar holds only if G is many errors away from zero. Since δΣ = δG/|G|², the relative
    error of G is √(δΣ δG).
    """
    xp = namespace(*errors.values())
    found: dict[str, Any] = {}
    for spin in ("up", "down"):
        names = [[f"{name}_{spin}_{part}" for part in ("real", "imag")] for name in _ARRAYS]
        if names[1][0] in errors:
            green, sigma = (xp.hypot(errors[real], errors[imaginary]) for real, imaginary in names)
            found |= dict.fromkeys(names[1], xp.sqrt(xp.max(green * sigma)))
    return found


def as_matrices(model: Hubbard, stored: NDArray[Any]) -> NDArray[Any]:
    """Rearrange the stored form so that its last two axes are a matrix, one for each momentum if there are momenta."""
    if not translation_invariant(model):
        return stored
    if model.lattice.orbitals == 1:
        return stored[..., None, None]
    first = -2 - len(model.lattice.shape)
    return namespace(stored).moveaxis(stored, (first, first + 1), (-2, -1))


def as_stored(model: Hubbard, matrices: NDArray[Any]) -> NDArray[Any]:
    """The inverse of `as_matrices`."""
    if not translation_invariant(model):
        return matrices
    if model.lattice.orbitals == 1:
        return matrices[..., 0, 0]
    first = -2 - len(model.lattice.shape)
    return namespace(matrices).moveaxis(matrices, (-2, -1), (first, first + 1))


def inverse(matrices: NDArray[Any]) -> NDArray[Any]:
    """Invert each of the matrices in the last two axes."""
    return 1 / matrices if matrices.shape[-1] == 1 else each_matrix("inv", matrices)


def free_inverse(problem: Problem) -> NDArray[Any]:
    """The inverse iω − K of the free Green's function, as matrices with the leading axes (spin, frequency)."""
    hopping = as_matrices(problem.model, reduce(problem.model, one_body_matrices(problem.model)))
    omega = frequencies(problem.time).reshape(-1, *[1] * (hopping.ndim - 1))
    return 1j * omega * np.eye(hopping.shape[-1]) - hopping[:, None]
