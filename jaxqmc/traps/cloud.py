"""A cloud of atoms in a harmonic trap, whose every part is like the uniform lattice at μ(r) = μ₀ − V r²."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqmc.results import Result
from jaxqmc.statistics import Estimate
from jaxqmc.statistics.estimate import concise
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, positive
from jaxqmc.support.text import aligned
from jaxqmc.traps.bulk import MEASURED, Bulk, Scan

_AVERAGED = ("entropy", "double_occupancy", "szsz_nn")
_COARSE = 0.03
"""A cloud warns if the interpolation leaves its entropy uncertain by more than this share, and than the noise does."""
_DRAWS = 200
"""The statistical errors come from so many sets of values, and are themselves good to 5%."""
_NODES = 600
"""The number of radii in a sum over the trap."""
_TAIL = 25.0
"""That sum ends where βμ lies this far below the scan."""
_SHOWN = 41
"""The profiles have so many radii, and end where βμ lies 2 below the scan."""


@dataclass(frozen=True, repr=False)
class Cloud:
    """A trapped gas, as `jaxqmc.lda` returns it. `print` shows it as tables.

    Every error includes the noise of the runs, the interpolation between them, and the dilute edge beyond them.

    Attributes:
        mu: The chemical potential at the centre, as an `Estimate`.
        field: The Zeeman field, likewise.
        atoms: The numbers of ↑ and of ↓ atoms, as an `Estimate` with two entries.
        averages: The `Estimate` of `entropy`, `double_occupancy` and `szsz_nn`. Each is summed over the sites of the
            trap and divided by the number of atoms. So the entropy is that per particle, and twice the double occupancy
            is the share of the atoms that sit in pairs. `szsz_nn` counts one bond for each site.
        radius: Distances from the centre, in the units of the lattice's positions.
        profiles: The `Estimate` of `density_up`, `density_down` and those three at each `radius`, per site.
        warnings: The warnings of the runs that concern these values, each with its μ and h, and one if the scan is too
            coarse.
    """

    mu: Estimate
    field: Estimate
    atoms: Estimate
    averages: dict[str, Estimate]
    radius: Floats
    profiles: dict[str, Estimate]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Convert the cloud to the plain values that `jaxqmc lda --json` prints.

        Returns:
            A dictionary with a key for each attribute. An `Estimate` becomes its `mean` and its `error`.
        """

        def plain(value: Any) -> Any:
            if isinstance(value, Estimate):
                value = {"mean": value.mean, "error": value.error}
            return {k: plain(x) for k, x in value.items()} if isinstance(value, dict) else np.asarray(value).tolist()

        return plain(vars(self))

    def __repr__(self) -> str:
        up, down = map(Estimate, self.atoms.mean, self.atoms.error)
        scalars = {"mu at the centre": self.mu, "field": self.field, "atoms up": up, "atoms down": down}
        scalars |= {f"{name} per atom": x for name, x in self.averages.items()}
        rows = [
            [f"{r:.3g}", *(concise(x.mean[index], x.error[index]) for x in self.profiles.values())]
            for index, r in enumerate(self.radius)
        ]
        tables = [[name, *x.rounded()] for name, x in scalars.items()], [["radius", *self.profiles], *rows[::4]]
        return "\n\n".join(map(aligned, tables))


def lda(results: Iterable[Result], trap: float, atoms: float | Sequence[float]) -> Cloud:
    """Find a trapped cloud from runs of the uniform lattice, in the local density approximation.

    Each part of the cloud is taken to be like the uniform lattice at the chemical potential μ₀ − V r². The entropy
    follows from the densities and the energies of the scan, so the runs need not measure it.

    Args:
        results: Runs at one temperature that differ only in `mu` and `field`, on a lattice without a trap or an open
            boundary. They need at least six values of `mu`, from a nearly empty lattice up to the cloud's centre.
        trap: The strength V of the harmonic trap.
        atoms: The total number of atoms, for runs at one field. Or the pair of the numbers of ↑ and of ↓ atoms, for
            runs at three fields or more, each with the same values of `mu`.

    Returns:
        The `Cloud`, with its profiles and its averages per atom.

    Raises:
        InputError: If the runs are not such a scan, or if it does not reach far enough for these numbers of atoms.

    Example:
        >>> import jaxqmc
        >>> models = [jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0, mu=mu) for mu in range(-8, 2)]
        >>> scan = [jaxqmc.simulate(model, beta=1.0, method="exact") for model in models]
        >>> cloud = jaxqmc.lda(scan, trap=0.01, atoms=30)
        >>> print(f"{cloud.mu.mean:.1f} {cloud.averages['entropy'].mean:.2f}")
        -0.4 1.36
    """
    strength = positive("trap", trap)
    numbers = np.array([positive("each number of atoms", x) for x in np.atleast_1d(np.array(atoms, dtype=object))])
    if len(numbers) not in (1, 2):
        raise InputError(f"atoms must be their total number, or the numbers of ↑ and of ↓ atoms, not {atoms!r}")
    runs = list(results) if isinstance(results, Iterable) else []
    scan = Scan.of(runs, _DRAWS)
    if len(numbers) == 1 and len(scan.field) > 1:
        raise InputError("the runs have several fields: give the numbers of ↑ and of ↓ atoms, or the runs of one field")
    if len(numbers) == 2 and len(scan.field) < 3:
        raise InputError("to set the numbers of ↑ and of ↓ atoms, the scan needs three fields or more")

    mean = Bulk(scan, scan.means)
    centre = _centre(mean, strength, numbers)
    radius = np.linspace(0, math.sqrt((centre[0] - scan.mu[0] + 2 / scan.problem.time) / strength), _SHOWN)
    response = _response(mean, strength, numbers, centre)
    usual, other, *draws = (
        _describe(bulk, strength, centre - response @ _excess(bulk, strength, numbers, centre), radius)
        for bulk in (mean, Bulk(scan, scan.means, other=True), *(Bulk(scan, values) for values in scan.draws))
    )
    found = {
        name: Estimate(x, np.hypot(np.std([each[name] - x for each in draws], axis=0), other[name] - x))
        for name, x in usual.items()
    }
    warnings = [
        f"At mu = {run.problem.model.mu:g}, field = {run.problem.model.field:g}: {warning.message}"
        for run in runs
        for warning in run.warning_details
        if any(map(warning.concerns, MEASURED))
    ]
    entropy = found["entropy per atom"]
    if abs(other["entropy per atom"] - entropy.mean) > max(_COARSE * abs(entropy.mean), 0.9 * entropy.error):
        warnings.append(
            "The errors are mostly those of the interpolation, so longer runs will not lower them. Scan mu in steps of "
            "the temperature, or of half of it for U < 0, and down to a lower density."
        )
    profiles = {name: found[name] for name in ("density_up", "density_down", *_AVERAGED)}
    averages = {name: found[f"{name} per atom"] for name in _AVERAGED}
    return Cloud(found["mu"], found["field"], found["atoms"], averages, radius, profiles, warnings)


def _totals(bulk: Bulk, strength: float, centre: Floats) -> dict[str, float]:
    """The sum of each observable over the sites of the trap, for the μ₀ and the h in `centre`."""
    lattice, (mu, field) = bulk.scan.problem.model.lattice, centre
    dimension, volume = len(lattice.shape), math.sqrt(np.linalg.det(lattice.vectors @ lattice.vectors.T))
    step = math.sqrt((max(mu - bulk.scan.mu[0], 0) + _TAIL / bulk.scan.problem.time) / strength) / _NODES
    edges = step * np.arange(_NODES + 1)
    sites = np.diff((2, math.pi, 4 * math.pi / 3)[dimension - 1] * edges**dimension) * lattice.orbitals / volume
    return {name: float(sites @ x) for name, x in bulk.at(mu - strength * (edges[1:] - step / 2) ** 2, field).items()}


def _atoms(totals: dict[str, Any]) -> Floats:
    """The numbers or the densities of ↑ and of ↓."""
    return np.array([totals["density"] / 2 + sign * totals["magnetisation"] for sign in (1, -1)])


def _centre(bulk: Bulk, strength: float, numbers: Floats) -> Floats:
    """The μ₀ and the h that give these numbers of atoms. Both must lie within the scan."""
    from scipy import optimize

    scan, total = bulk.scan, numbers.sum()

    def mu_for(field: float) -> float:
        """The μ₀ that gives the total number, or the nearer end of the scan."""

        def excess(mu: float) -> float:
            return _totals(bulk, strength, np.array([mu, field]))["density"] - total

        low, high = scan.mu[[0, -1]]
        return low if excess(low) > 0 else high if excess(high) < 0 else optimize.brentq(excess, low, high)

    def polarisation(field: float) -> float:
        found = _totals(bulk, strength, np.array([mu_for(field), field]))
        return 2 * found["magnetisation"] / found["density"] - (numbers[0] - numbers[-1]) / total

    field, missing = scan.field[0], ""
    if len(numbers) == 2 and polarisation(field) > 0:
        missing = f"below {field:g}"
    elif len(numbers) == 2 and polarisation(scan.field[-1]) < 0:
        field, missing = scan.field[-1], f"above {scan.field[-1]:g}"
    elif len(numbers) == 2:
        field = optimize.brentq(polarisation, field, scan.field[-1])
    if (mu := mu_for(field)) in scan.mu[[0, -1]]:
        held = _totals(bulk, strength, np.array([mu, field]))["density"]
        raise InputError(
            f"with mu = {mu:g} at its centre, where the scan ends, this trap holds {held:.4g} atoms and not {total:g}: "
            "extend the scan"
        )
    if missing:
        raise InputError(f"these numbers of ↑ and ↓ atoms need a field {missing}: extend the scan")
    return np.array([mu, field])


def _excess(bulk: Bulk, strength: float, numbers: Floats, centre: Floats) -> Floats:
    """By how much the trap holds more than these numbers of atoms."""
    return _atoms(_totals(bulk, strength, centre)).reshape(len(numbers), -1).sum(axis=1) - numbers


def _response(bulk: Bulk, strength: float, numbers: Floats, centre: Floats) -> Floats:
    """The matrix that takes a small change of the numbers of atoms to the change of μ₀ and h that makes it."""
    steps = 1e-4 / bulk.scan.problem.time * np.eye(2)[: len(numbers)]
    changes = [_excess(bulk, strength, numbers, centre + x) - _excess(bulk, strength, numbers, centre) for x in steps]
    return np.asarray(np.linalg.solve(changes, steps).T, float)


def _describe(bulk: Bulk, strength: float, centre: Floats, radius: Floats) -> dict[str, Any]:
    """All the numbers of a `Cloud`, without errors."""
    totals, profiles = _totals(bulk, strength, centre), bulk.at(centre[0] - strength * radius**2, centre[1])
    values: dict[str, Any] = {"mu": centre[0], "field": centre[1], "atoms": _atoms(totals)}
    values |= dict(zip(("density_up", "density_down"), _atoms(profiles), strict=True))
    return values | profiles | {f"{name} per atom": totals[name] / totals["density"] for name in _AVERAGED}
