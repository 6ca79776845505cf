"""The correlations in imaginary time, as files for other programs of analytic continuation."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqmc.results import Result
from jaxqmc.spectra.channels import FERMIONS, Channel, correlations
from jaxqmc.support import files
from jaxqmc.support.arrays import Floats, Integers
from jaxqmc.support.errors import InputError

_EXACT = 1e-9
"""A value counts as exact, and two values as equal, to within this share of the largest value."""
_BLOCKS_PER_TIME = 2
"""With fewer blocks for each time, the inverse of the covariance would be mostly noise, so times are left out."""


class Correlation(NamedTuple):
    """One channel at one momentum, with a plus sign. The products of its `deviations` add up to its covariance."""

    title: str
    fermionic: bool
    beta: float | None
    tau: Floats
    mean: Floats
    deviations: Floats

    @property
    def symmetric(self) -> bool:
        """Whether it is the same at τ and β − τ."""
        return bool(self.beta) and np.allclose(self.mean, self.mean[::-1], 0, _EXACT * np.abs(self.mean).max())

    @property
    def errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self.deviations, axis=0))

    def independent(self) -> Integers:
        """The indices of times whose covariance can be inverted. Data without any noise keep their exact values."""
        count = len(self.tau)
        # At finite temperature the later half mirrors the earlier, or else G(β) = 1 − G(0).
        times = np.arange((count + 1) // 2 if self.symmetric else count - 1 if self.beta else count)
        noisy = times[self.errors[times] > _EXACT * np.abs(self.mean).max()]
        if not noisy.size:
            return times
        return noisy[:: math.ceil(len(noisy) / max(1, len(self.deviations) // _BLOCKS_PER_TIME))]

    def at(self, times: Integers) -> tuple[Floats, Floats]:
        """The table of τ, mean and error at these times, and their covariance.

        A time that is exact, or follows from the others, gets the smallest of their errors as noise of its own. The
        covariance can then be inverted, and χ² is unchanged for any spectrum that obeys the sum rule and the symmetry.
        """
        independent = self.independent()
        added = np.where(np.isin(times, independent), 0, self.errors[independent].min())
        covariance = self.deviations[:, times].T @ self.deviations[:, times] + np.diag(added**2)
        return np.column_stack([self.tau[times], self.mean[times], np.sqrt(np.diag(covariance))]), covariance


def _plain(stem: str, data: Correlation) -> dict[str, str]:
    if not data.beta:
        kernel = "C(tau) = integral over w > 0 of A(w) exp(-tau w)"
    elif data.fermionic:
        kernel = "G(tau) = +<c(tau) c+> = integral of A(w) exp(-tau w) / (1 + exp(-beta w))"
        kernel += ", and A(-w) = A(w)" * data.symmetric
    else:
        kernel = "C(tau) = integral over w > 0 of S(w) (exp(-tau w) + exp(-(beta - tau) w))"
    total = data.mean[0] + (data.mean[-1] if data.beta and data.fermionic else 0)
    return _pair(stem, data, f"{kernel}\ntotal weight {total:.12g}", *data.at(data.independent()))


def _triqs(stem: str, data: Correlation) -> dict[str, str]:
    """TRIQS takes the last time for β, and has no kernel for a symmetric spectrum, so it gets the whole interval."""
    if not (data.beta and data.fermionic):
        raise InputError("TRIQS's maxent takes only the channels up and down, at finite temperature")
    last, times = len(data.tau) - 1, data.independent()
    table, covariance = data.at(np.unique(np.r_[0, times, last - times if data.symmetric else last, last]))
    kernel = "G(tau) = -<c(tau) c+> = -integral of A(w) exp(-tau w) / (1 + exp(-beta w))"
    return _pair(stem, data, kernel, table * [1, -1, 1], covariance)


def _alf(stem: str, data: Correlation) -> dict[str, str]:
    """ALF's Max_SAC reads g_dat in its working folder, and takes the sum rule from the ends of the interval."""
    channel = "T0" if not data.beta else "PH" if not data.fermionic else "P_PH" if data.symmetric else "P"
    table, covariance = data.at(np.unique(np.r_[0, data.independent(), len(data.tau) - 1 if channel == "P" else 0]))
    heading = f"{len(table)} {len(data.deviations)} {data.beta or data.tau[-1]:.17g} 1 {channel}\n"
    return {f"{stem}/g_dat": heading + _numbers(table) + _numbers(covariance.ravel())}


FORMATS: dict[str, Callable[[str, Correlation], dict[str, str]]] = {"plain": _plain, "alf": _alf, "triqs": _triqs}
"""For each format, the function that gives the names and the contents of one correlation's files."""


def export(result: Result, channels: Sequence[Channel], folder: Path, form: str) -> list[Path]:
    """Write each channel and momentum in one of the `FORMATS`, and return the paths. On an error, nothing is left."""
    texts = {
        folder / name: text.encode("ascii")
        for stem, data in _correlations(result, channels)
        for name, text in FORMATS[form](stem, data).items()
    }
    if taken := [path for path in texts if path.exists()]:
        raise InputError(f"{taken[0]} exists: choose another folder")
    try:
        files.create_all(texts)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    return list(texts)


def _correlations(result: Result, channels: Sequence[Channel]) -> Iterator[tuple[str, Correlation]]:
    """Each correlation, with the stem of its files' names. A ground state's fermions have particles and holes."""
    problem = result.problem
    for channel, (means, deviations) in zip(channels, correlations(result, channels), strict=True):
        fermionic = channel.name in FERMIONS
        sides = ("particle", "hole") if fermionic and problem.ground_state else ("",)
        for row, momentum in enumerate(channel.labels):
            for index, side in enumerate(sides):
                stem = "_".join(filter(None, (channel.name, momentum.replace("/", "over").replace(",", "_"), side)))
                title = f"{channel.name} {side}".strip() + f" at {momentum}, beta = {problem.beta or 'inf'}"
                values = means[row, index], deviations[:, row, index]
                yield stem, Correlation(title, fermionic, problem.beta, problem.tau, *values)


def _pair(stem: str, data: Correlation, kernel: str, table: Floats, covariance: Floats) -> dict[str, str]:
    return {
        f"{stem}.dat": _numbers(table, f"{data.title}\n{kernel}\ntau mean error"),
        f"{stem}.cov": _numbers(covariance, f"{data.title}\ncovariance of the mean from {len(data.deviations)} blocks"),
    }


def _numbers(table: Floats, header: str = "") -> str:
    text = io.StringIO()
    np.savetxt(text, table, header=header)
    return text.getvalue()
