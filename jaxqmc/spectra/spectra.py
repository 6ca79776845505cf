"""The spectrum of one channel of a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxqmc import exact, methods
from jaxqmc.models.hubbard import Hubbard, energy_bound
from jaxqmc.observables import currents
from jaxqmc.results import Result
from jaxqmc.spectra import conductivity, maxent
from jaxqmc.spectra.channels import CONDUCTIVITY, CORRELATIONS, FERMIONS, NAMES, Channel, deviations
from jaxqmc.spectra.path import Corners
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, one_of, positive

_POINTS = 160
"""A spectrum has this many frequencies on each side of ω = 0."""
_STRETCH = 3.5
"""The frequencies follow sinh(x) for |x| up to this, which makes them closest near ω = 0, where the data say most."""
_BROADENING = 0.004
"""Exact poles become Gaussians whose standard deviation is this share of the largest frequency."""
_NOTICEABLE_LOSS = 0.01
"""An exact spectrum gets a warning if more than this share of its weight lies outside its frequencies."""
_FEWEST_TIMES = 5
"""Analytic continuation is refused for a run with fewer imaginary times than this."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum at real frequencies along a path of momenta, as `jaxqmc.spectrum` returns it.

    For the channels "up" and "down" it is the spectral function A(k, ω), whose integral over ω is 1. For "conductivity"
    it is Re σ_xx(ω) at zero momentum, whose integral is π `chi_current`. For the others it is the dynamic structure
    factor S(q, ω), whose integral is the equal-time structure factor.

    Attributes:
        result: The result from which it was found.
        channel: The name of the channel.
        omega: The frequencies, in ascending order. They are closer together near 0, so integrate with
            `numpy.trapezoid(values, omega)`.
        momenta: The momenta of the path in units of the reciprocal vectors, with the shape (momenta, directions).
            A graph has none.
        values: The spectrum, with the shape (momenta, frequencies).
        local: The spectrum on one site, averaged over the sites, at each frequency. For "up" and "down" it is the
            density of states. The conductivity has none, and gives None.
        warnings: Warnings about the analytic continuation, or about weight beyond `omega_max`.
            Those about the run are in `result.warnings`.
        poles: For an exact result, the frequencies of the poles, which `values` and `local` show slightly
            broadened. For a sampled result it is None.
        weights: For an exact result, the weight of each pole, with the shape (momenta + 1, poles). The last row
            belongs to `local`, so the conductivity lacks it. For a sampled result `weights` is None.
    """

    result: Result
    channel: str
    omega: Floats
    momenta: Floats
    values: Floats
    local: Floats | None
    warnings: list[str]
    poles: Floats | None = None
    weights: Floats | None = None


def spectrum(
    result: Result, channel: str = "up", path: Corners | None = None, omega_max: float | None = None
) -> Spectrum:
    """Compute a spectral function A(k, ω), a dynamic structure factor S(q, ω) or the conductivity from a result.

    An exact result gives the poles of the spectrum. A sampled result's correlations in imaginary time are continued to
    real frequencies by the maximum entropy method. That finds the lowest peak and little more: higher peaks merge,
    widths reflect the noise and not lifetimes, and there are no error bars.

    Args:
        result: An exact result, or a run that was made with `dynamics=True`. It must be at half filling.
        channel: "up" or "down" for A(k, ω) of that spin. "z" or "x" for S(q, ω) of that component of the spin,
            "density" for that of the charge, and "pair" for that of on-site pairs. "conductivity" for the optical
            conductivity along x, for which a sampled run needs `currents=True`.
        path: The corners of a path in units of the reciprocal vectors, such as [(0, 0), (0.5, 0)]. Where it misses
            the lattice's momenta, the nearest ones are taken. The default path joins Γ and points of high symmetry
            on the boundary of the Brillouin zone.
        omega_max: The largest |ω| that may have weight. By default it is 2.5 W + 2|U|, where W is the largest sum
            of |t| around a site.

    Returns:
        A `Spectrum`, with the frequencies `omega`, the path's `momenta`, the `values` at each of them, the `local`
        spectrum, and `warnings`. That of an exact result also has `poles` and `weights`.

    Raises:
        InputError: If the channel is unknown, the path does not suit the lattice, `omega_max` is not positive, or
            a sampled result has no correlations in imaginary time or has them at fewer than five times.

    Example:
        >>> import numpy as np
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> result = jaxqmc.simulate(model, beta=2.0, method="exact")
        >>> spectrum = jaxqmc.spectrum(result, "up")
        >>> spectrum.momenta.tolist()
        [[0.0], [0.25], [0.5]]
        >>> np.trapezoid(spectrum.values, spectrum.omega).round(2).tolist()
        [1.0, 1.0, 1.0]
    """
    return spectra(result, [channel], path, omega_max)[0]


def chosen(result: Result, names: Sequence[str], path: Corners | None) -> list[Channel]:
    """Check the result and the `names` of the channels, and return those channels along the path."""
    if not isinstance(result, Result):
        raise InputError("a spectrum is made from one result, as from jaxqmc.simulate or jaxqmc.load")
    result.problem.require_half_filling("a spectrum")
    lattice = result.problem.model.lattice
    return [Channel.of(one_of("channel", name, NAMES), lattice, path) for name in names]


def spectra(result: Result, names: Sequence[str], path: Corners | None, omega_max: float | None) -> list[Spectrum]:
    """Compute the spectra of several channels, which share one error analysis or one diagonalisation."""
    channels, problem = chosen(result, names, path), result.problem
    model = problem.model
    limit = 2.5 * energy_bound(model) + 2 * np.abs(model.site_interactions()).max() or 1.0
    limit = limit if omega_max is None else positive("omega_max", omega_max)
    omega = np.sinh(np.linspace(-_STRETCH, _STRETCH, 2 * _POINTS)) * limit / np.sinh(_STRETCH)
    edges = np.r_[omega[0], (omega[1:] + omega[:-1]) / 2, omega[-1]]
    widths = np.diff(edges)

    def made(channel: Channel, cells: Floats, warnings: list[str], *lines: Floats) -> Spectrum:
        rows = cells / widths
        local = None if channel.name == CONDUCTIVITY else rows[-1]
        values = rows[: len(channel.momenta)]
        return Spectrum(result, channel.name, omega, channel.momenta, values, local, warnings, *lines)

    if result.method == methods.EXACT:
        sources = [currents.UNIFORM if name == CONDUCTIVITY else CORRELATIONS[name] for name in names]
        poles = exact.poles(problem, sources)
        lines = [
            conductivity.poles(problem, *poles[source]) if x.name == CONDUCTIVITY else _pole_weights(x, *poles[source])
            for x, source in zip(channels, sources, strict=True)
        ]
        return [made(x, *_binned(x, *each, edges), *each) for x, each in zip(channels, lines, strict=True)]
    grid = maxent.Grid(problem.tau, problem.beta, omega, np.exp(-((2 * omega / limit) ** 2)) * widths)
    spread = deviations(result, channels)
    if len(grid.tau) < _FEWEST_TIMES:
        raise InputError(f"a spectrum needs at least {_FEWEST_TIMES} times: run again with more tau_points")

    def fitted(channel: Channel) -> tuple[Floats, list[str]]:
        if channel.name == CONDUCTIVITY:
            return conductivity.continued(result, grid, spread)
        return _continued(model, grid, channel, *channel.correlation(result, spread))

    return [made(x, *fitted(x)) for x in channels]


def _pole_weights(channel: Channel, poles: Floats, matrices: Floats) -> tuple[Floats, Floats]:
    """Return a channel's poles in ascending order, and their weights in each row. A fermion's holes lie at −ω."""
    weights = np.array(
        [np.tensordot(channel.weights(row), matrices, ((1, 2), (1, 2))) for row in range(len(channel.labels))]
    )
    poles = np.r_[poles, -poles] if channel.name in FERMIONS else poles
    order = np.argsort(poles)
    return poles[order], weights.reshape(len(weights), -1)[:, order].clip(0)


def _binned(channel: Channel, poles: Floats, weights: Floats, edges: Floats) -> tuple[Floats, list[str]]:
    """Broaden the poles into Gaussians, and return the weight between each two frequency `edges`, and any warning."""
    cells = weights @ np.diff(special.ndtr((edges - poles[:, None]) / (_BROADENING * edges[-1])))
    totals = weights.sum(axis=1)
    present = totals > 1e-9 * totals.max()
    lost = np.max(1 - cells[present].sum(axis=1) / totals[present], initial=0)
    warning = (
        f"The curves of the channel {channel.name} lack up to {lost:.0%} of their weight, which lies beyond "
        f"|ω| = {edges[-1]:g}. Raise omega_max, or use the poles and their weights, which are complete."
    )
    return cells, [warning] if lost > _NOTICEABLE_LOSS else []


def _continued(
    model: Hubbard, grid: maxent.Grid, channel: Channel, means: Floats, deviations: Floats
) -> tuple[Floats, list[str]]:
    """Continue each row of a channel to real frequencies, and return the weights and any warning.

    A fermion's first two moments are known exactly, and are imposed. They are the matrices K and K² + U²/4 at the
    row's momentum, where K is the hopping matrix.
    """
    matrices = []
    if channel.name in FERMIONS:
        hopping = model.hopping_matrices()[FERMIONS.index(channel.name)]
        matrices = [hopping, hopping @ hopping + np.diag(model.site_interactions() ** 2 / 4)]
    found = {}
    for label, row in {label: row for row, label in enumerate(channel.labels)}.items():
        moments = np.array([np.sum(channel.weights(row)[0] * matrix) for matrix in matrices])
        found[label] = maxent.continued(grid, means[row], deviations[:, row], moments)
    p_values = {label: x.p_value for label, x in found.items()}
    return np.array([found[label].weights for label in channel.labels]), maxent.complaints(channel.name, p_values)
