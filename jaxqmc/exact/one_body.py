"""The moments of one-body operators, as `observables.one_body` defines them, from the eigenstates of a model.

An operator is the sum of up to six *parts*, which are real operators times 1 or i, and conserve the spins or flip one
of them either way. Since H is real and conserves both particle numbers, no correlation mixes two parts.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.exact.dynamics import REACHED, integrated, level_starts, line_width, response
from jaxqmc.exact.fock import Sector
from jaxqmc.exact.ground import Ground
from jaxqmc.exact.operators import ladder
from jaxqmc.exact.thermal import CHUNK, NEGLIGIBLE, Eigenstates
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.one_body import OneBody
from jaxqmc.models.problem import Problem
from jaxqmc.observables.one_body import key, wanted
from jaxqmc.support.arrays import Floats

_Apply = Callable[[Sector, Floats], Floats]
"""Applies a part to the states ψ[x, y, m] of a sector, up to a sign that depends on the sector alone."""


class _Part(NamedTuple):
    change: tuple[int, int]
    """How many particles of each spin it adds."""
    apply: _Apply
    has_mean: bool


def moments(problem: Problem, ensemble: Eigenstates | Ground) -> dict[str, Any]:
    """The moments of all the problem's operators, by their keys."""
    equal_time, _, with_chi = wanted(problem)
    found: dict[str, Any] = {}
    for name, operator in (equal_time | with_chi).items():
        mean, square = _equal_time(ensemble, operator)
        found |= {key(name, "mean"): mean, key(name, "squared"): square}
        if name in with_chi:
            found[key(name, "tau")], found[key(name, "chi")] = _displaced(ensemble, operator, mean, problem.tau)
    return found


def poles(ensemble: Eigenstates | Ground, operator: OneBody) -> tuple[Floats, Floats]:
    """The ascending frequencies ω ≥ 0 at which the operator absorbs, and the weights w of ⟨O(τ) O⟩ − ⟨O⟩².

    That correlation is Σ w exp(−τω) in a ground state, and Σ w [exp(−τω) + exp(−(β − τ)ω)] at finite temperature.
    """
    mean, sums = _equal_time(ensemble, operator)[0], np.zeros((2, 0))
    if isinstance(ensemble, Ground):
        gaps, weights = _excitations(ensemble, operator, mean)
        gaps, weights = gaps[weights > REACHED], weights[weights > REACHED]
        starts = level_starts(ensemble, gaps)
        gaps = np.where(gaps > ensemble.resolution, gaps, 0)
        return gaps[starts], operator.scale**2 * np.add.reduceat(weights, starts)
    for before, after, squares in _transitions(ensemble, operator, mean):
        gaps = np.abs(np.subtract.outer(before, after)).ravel()
        weights = (squares * np.exp(-ensemble.beta * np.minimum.outer(before, after))).ravel()
        lines = np.rint(gaps / line_width(ensemble.model)).astype(int)
        more = np.array([np.bincount(lines, x, sums.shape[1]) for x in (weights, weights * gaps)])
        sums = more + np.pad(sums, ((0, 0), (0, more.shape[1] - sums.shape[1])))
    weights, moment = sums[:, sums[0] > REACHED]
    return moment / weights, operator.scale**2 * weights


def _parts(operator: OneBody) -> Iterator[_Part]:
    centred = operator.centred()
    for real, matrix in ((True, centred.real), (False, centred.imag)):
        if (blocks := np.stack([matrix[0, :, 0], matrix[1, :, 1]])).any():
            yield _Part((0, 0), partial(_conserving, blocks), real)
        if matrix[0, :, 1].any():
            yield _Part((1, -1), partial(_flipping, 0, matrix[0, :, 1]), False)
            yield _Part((-1, 1), partial(_flipping, 1, matrix[1, :, 0]), False)


def _conserving(blocks: Floats, sector: Sector, states: Floats) -> Floats:
    """Apply Σ_σ Σ_ij blocks_σij (c†_iσ c_jσ − ½ δ_ij)."""
    result = np.zeros_like(states)
    for axis, (spin, block) in enumerate(zip((sector.up, sector.down), blocks, strict=True)):
        matrix = spin.kinetic(block).toarray() + np.diag((spin.occupied - 0.5) @ block.diagonal())
        result += np.moveaxis(np.tensordot(matrix, states, (1, axis)), 0, axis)
    return result


def _flipping(gains: int, matrix: Floats, sector: Sector, states: Floats) -> Floats:
    """Apply Σ_ij matrix_ij c†_i c_j, where c† belongs to the spin `gains`, and c to the other."""
    spins = (sector.up, sector.down)[:: 1 - 2 * gains]
    states = states.swapaxes(0, 1 - gains)
    emptied = np.stack([ladder(spins[1], -1, j, states).swapaxes(0, 1) for j in range(len(matrix))])
    filled = sum(ladder(spins[0], 1, i, np.tensordot(row, emptied, 1)) for i, row in enumerate(matrix))
    return np.asarray(filled).swapaxes(0, gains)


def _images(
    model: Hubbard, operator: OneBody, counts: tuple[int, int], states: Floats, mean: float = 0.0
) -> Iterator[tuple[_Part, tuple[int, int], Floats]]:
    """Each part of Ô − `mean` that can act on these states, the particle numbers after it, and the states after it."""
    sector = Sector(model, *counts)
    for part in _parts(operator):
        after = counts[0] + part.change[0], counts[1] + part.change[1]
        if 0 <= min(after) <= max(after) <= operator.n_sites:
            yield part, after, part.apply(sector, states) - (mean * states if part.has_mean else 0)


def _likely(ensemble: Eigenstates) -> Iterator[tuple[tuple[int, int], Floats, Floats]]:
    """The states whose probability counts, in portions: their particle numbers, E − F, and ψ[x, y, m]."""
    for counts, levels in ensemble.levels.items():
        kept = np.flatnonzero(np.exp(-ensemble.beta * levels) > NEGLIGIBLE)
        states = ensemble.states(*counts) if len(kept) else np.zeros(0)
        for start in range(0, len(kept), CHUNK):
            yield counts, levels[kept[start : start + CHUNK]], states[..., kept[start : start + CHUNK]]


def _equal_time(ensemble: Eigenstates | Ground, operator: OneBody) -> tuple[float, float]:
    """⟨Ô⟩ and ⟨Ô²⟩."""
    if isinstance(ensemble, Ground):
        weighted = iter([(ensemble.counts, ensemble.states / np.sqrt(ensemble.states.shape[-1]))])
    else:
        weighted = ((counts, x * np.exp(-ensemble.beta * levels / 2)) for counts, levels, x in _likely(ensemble))
    mean = square = 0.0
    for counts, states in weighted:
        for part, _, image in _images(ensemble.model, operator, counts, states):
            mean += float(np.sum(states * image)) if part.has_mean else 0.0
            square += float(np.sum(image**2))
    return mean, square


def _displaced(ensemble: Eigenstates | Ground, operator: OneBody, mean: float, tau: Floats) -> tuple[Floats, float]:
    """⟨Ô(τ) Ô⟩ − ⟨Ô⟩², and its integral. At finite temperature the times must be symmetric about β/2."""
    if isinstance(ensemble, Ground):
        gaps, weights = _excitations(ensemble, operator, mean)
        return np.exp(-np.outer(tau, gaps)) @ weights, response(gaps, weights, ensemble.resolution)[0]
    beta, half, chi = ensemble.beta, np.zeros(len(tau)), 0.0
    for before, after, squares in _transitions(ensemble, operator, mean):
        half += np.sum(np.exp(-np.outer(beta - tau, before)) @ squares * np.exp(-np.outer(tau, after)), axis=1)
        chi += 2 * np.sum(squares * integrated(beta, before, after))
    return half + half[::-1], float(chi)


def _transitions(ensemble: Eigenstates, operator: OneBody, mean: float) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Blocks of E_m − F, E_n − F and |⟨n|Ô − mean|m⟩|², in which a transition m → n stands for n → m too.

    The state m is always a likely one. If n is too, both directions are listed, each with half of its weight.
    """
    for counts, before, states in _likely(ensemble):
        for _, target, image in _images(ensemble.model, operator, counts, states, mean):
            after = ensemble.levels[target]
            elements = image.reshape(-1, len(before)).T @ ensemble.states(*target).reshape(-1, len(after))
            yield before, after, elements**2 * np.where(np.exp(-ensemble.beta * after) > NEGLIGIBLE, 0.5, 1)


def _excitations(ground: Ground, operator: OneBody, mean: float) -> tuple[Floats, Floats]:
    """The ascending excitation energies that Ô − mean reaches from the ground states, and their weights."""
    found, states = [(np.zeros(0), np.zeros(0))], ground.states
    for part, _, images in _images(ground.model, operator, ground.counts, states, mean):
        gaps, elements = ground.reached(part.change, images.reshape(-1, 1, states.shape[-1]).transpose(2, 0, 1))
        found.append((gaps, elements[0] ** 2))
    gaps, weights = map(np.concatenate, zip(*found, strict=True))
    return np.sort(gaps), weights[np.argsort(gaps)]
