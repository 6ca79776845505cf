"""Bins joined into nearly independent blocks, and the jackknife and bootstrap over them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxqmc.statistics.bins import Bins, Key
from jaxqmc.support.arrays import Arrays, Floats, Numbers, namespace
from jaxqmc.support.lapack import each_matrix

Evaluate = Callable[[Mapping[Key, Numbers]], dict[str, Any]]
"""A function from the means of the samples to named values. It keeps leading axes."""

FEWEST_BLOCKS = 16
"""With fewer blocks the error bar would itself be too noisy, so a short run gets blocks that are correlated."""
_MOST_BLOCKS = 200
"""More blocks would hardly sharpen the error bar, and the jackknife's cost grows as their square."""
_BLOCKS_PER_CONTROL = 5
"""Each control variate costs a degree of freedom, so one is used for every so many blocks, or pieces of blocks."""
_PIECES_PER_CONTROL = 12
"""Blocks are cut into pieces until each control variate has so many. Its fit then adds little to the variance."""
_ROUNDING_OFFSET = 1e-4
"""A control variate whose mean is significantly off zero, but by less than this, shows only rounding error."""


@dataclass(frozen=True)
class Blocks(Generic[Key]):
    """Stretches of the chains that are long enough to be nearly independent."""

    means: dict[Key, Numbers]
    """The mean of each sample in each block, with the shape (blocks, ...)."""
    counts: Floats
    """The number of sweeps in each block."""
    halves: NDArray[np.int64]
    """A label for the half chain in which each block lies."""

    @classmethod
    def of(cls, parts: Sequence[Bins[Key]], length: float, cuts: int = 1) -> "Blocks[Key]":
        """Cut every chain into blocks of `length` sweeps, within limits on their number.

        Each of those is cut further into `cuts` pieces, or into its bins if it has fewer.
        """
        names = [name for name in parts[0].sums if all(name in part.sums for part in parts)]
        chains = [(part, chain) for part in parts for chain in range(part.sums[names[0]].shape[1])]
        total = sum(part.sweeps for part, _ in chains)
        length = total / np.clip(total / length, FEWEST_BLOCKS, _MOST_BLOCKS)
        sums: dict[Key, list[NDArray[Any]]] = {name: [] for name in names}
        counts, halves = [], []
        for number, (part, chain) in enumerate(chains):
            position = (np.cumsum(part.counts) - part.counts / 2) / part.sweeps
            position *= np.clip(round(part.sweeps / length), 1, max(1, part.sweeps // part.length))
            starts = np.unique(position // 1 * cuts + position % 1 * cuts // 1, return_index=True)[1]
            for name in names:
                sums[name].append(np.add.reduceat(part.sums[name][:, chain], starts))
            counts.append(np.add.reduceat(part.counts, starts))
            halves.append(2 * number + 2 * np.arange(len(starts)) // len(starts))
        # With very many chains, a block holds several whole ones.
        n = sum(map(len, counts))
        starts = np.arange(0, n, 1 + n // (2 * _MOST_BLOCKS))
        sizes = np.add.reduceat(np.concatenate(counts), starts).astype(float)
        means = {name: (np.add.reduceat(np.concatenate(sums[name]), starts).T / sizes).T for name in names}
        return cls(means, sizes, np.concatenate(halves)[starts])

    def cuts_for(self, candidates: Sequence[Key]) -> int:
        """The number of pieces for each block with which these control variates can all be fitted well."""
        wanted = _PIECES_PER_CONTROL * sum(name in self.means for name in candidates)
        return max(1, round(min(wanted, _MOST_BLOCKS) / len(self.counts)))

    def controls(self, candidates: Sequence[Key]) -> tuple[list[Key], Floats]:
        """Choose the control variates to regress out, from `candidates` that are in order of usefulness.

        Returns those candidates that were measured, and a matrix that takes them to the chosen combinations, which are
        orthonormal over the blocks. A candidate is left out if it is constant, if it repeats earlier ones, if it is off
        zero by rounding error, or if there are too few blocks for another. It is kept even if its mean is far from
        zero. That means that the run has missed rare events, and the regression corrects the observables for them.
        """
        names, xp = [name for name in candidates if name in self.means], namespace(*self.means.values())
        n, share = len(self.counts), self.counts / self.counts.sum()
        values = xp.array([self.means[name] for name in names]).reshape(len(names), n).T
        centred = (values - share @ values) * np.sqrt(share)[:, None]
        basis = xp.zeros((len(names), 0))
        for column, unit in zip(centred.T, np.eye(len(names)), strict=True):
            direction = unit - basis @ ((centred @ basis).T @ column)
            size = xp.linalg.norm(centred @ direction)
            distinct = size > xp.maximum(1e-13, 1e-4 * xp.linalg.norm(column))
            affordable = (basis.any(axis=0).sum() + 1) * _BLOCKS_PER_CONTROL <= n
            offset = abs(share @ values @ direction)
            chosen = distinct & affordable & ~((6 * size / np.sqrt(n) <= offset) & (offset < _ROUNDING_OFFSET))
            basis = xp.column_stack([basis, direction / xp.where(chosen, size, np.inf)])
        # Inside JAX a shape cannot depend on the data, so a candidate that is left out keeps a column of zeros.
        return names, basis[:, basis.any(axis=0)] if xp is np else basis


class Resampler(Generic[Key]):
    """Weighted means of blocks, with the control variates regressed out anew for each set of weights.

    A short run has too few blocks to fit many control variates. They are then fitted to `pieces` of the blocks. The
    pieces need not be independent, since the jackknife and the bootstrap still take or leave whole blocks.

    All but `bootstrap` also works on means that JAX is tracing.
    """

    def __init__(self, blocks: Blocks[Key], controls: Sequence[Key] = (), pieces: Blocks[Key] | None = None) -> None:
        self.blocks, self.pieces, self._xp = blocks, pieces or blocks, namespace(*blocks.means.values())
        self._block_of = np.searchsorted(np.cumsum(blocks.counts), np.cumsum(self.pieces.counts))
        n, fitted = len(blocks.counts), len(self.pieces.counts)
        self.names, self.basis = self.pieces.controls(controls)
        self.controls = self._xp.array([self.pieces.means[x] for x in self.names]).reshape(-1, fitted).T @ self.basis
        self.freedom = n - 1 - self.basis.any(axis=0).sum() * n // fitted

    def means(self, multiplicity: Floats) -> dict[Key, Numbers]:
        """The means ȳ − Cov(y, c) Cov(c, c)⁻¹ c̄ of each sample y, given the control variates c.

        Each row of `multiplicity`, whose shape is (rows, blocks), says how often each block counts in one mean.
        """
        xp, share = self._xp, multiplicity[:, self._block_of] * self.pieces.counts
        share /= share.sum(axis=1, keepdims=True)
        if self.controls.size:
            offset = share @ self.controls
            centred = self.controls - offset[:, None]
            covariance = xp.einsum("rb,rbi,rbj->rij", share, centred, centred)
            slope = xp.einsum("rij,rj->ri", each_matrix("pinv", covariance, rtol=1e-10, hermitian=True), offset)
            share = share * (1 - xp.einsum("rbi,ri->rb", centred, slope))
        return {name: xp.tensordot(share, x, 1) for name, x in self.pieces.means.items()}

    def slopes(self, values: Numbers) -> dict[Key, float]:
        """The coefficient of each control sample in the regression of `values`, one for each of the `pieces`."""
        share = self.pieces.counts / self.pieces.counts.sum()
        slopes = self.basis @ (self.controls.T @ (share * (values - share @ values)))
        return dict(zip(self.names, slopes, strict=True))

    def jackknife(self, evaluate: Evaluate[Key]) -> dict[str, tuple[Any, Any]]:
        """Each observable's value, and a deviation for each block. The squares of those sum to its variance.

        This is the jackknife for blocks of unequal size, which leaves out one at a time.
        """
        counts = self.blocks.counts
        n = len(counts)
        left_out = 1 - np.eye(n) if n > 1 else np.ones((1, 1))
        rest = counts.sum() / counts - 1
        results = {}
        for name, values in evaluate(self.means(np.vstack([np.ones(n), left_out]))).items():
            values = self._xp.asarray(values, dtype=float)
            pseudo = (values[0] - values[1:]).T * rest
            pseudo -= (pseudo @ counts / counts.sum())[..., None]
            results[name] = values[0], (pseudo / np.sqrt(n * rest)).T
        return results

    def bootstrap(self, evaluate: Evaluate[Key], count: int, generator: np.random.Generator) -> Arrays:
        """`count` values of each observable, from blocks drawn with replacement."""
        n = len(self.blocks.counts)
        draws = generator.multinomial(n, np.full(n, 1 / n), count).astype(float)
        chunks = [evaluate(self.means(draws[start : start + _MOST_BLOCKS])) for start in range(0, count, _MOST_BLOCKS)]
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def student(self, sigmas: float = 1.96) -> float:
        """How much wider Student's interval is than the normal one, at `sigmas`."""
        by_freedom = special.stdtrit(np.arange(len(self.blocks.counts)), special.ndtr(sigmas)) / sigmas
        return self._xp.asarray(by_freedom)[self.freedom]
