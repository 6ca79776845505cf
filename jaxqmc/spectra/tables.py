"""Spectra as text: their peaks, and their curves."""

import csv
import io
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.spectra.channels import FERMIONS
from jaxqmc.spectra.path import label
from jaxqmc.spectra.spectra import Spectrum
from jaxqmc.support.arrays import Floats
from jaxqmc.support.text import aligned

_LEAST_PEAK_WEIGHT = 0.05
"""A maximum counts as a peak only if it holds more than this share of the spectrum's weight."""
_RESOLUTION_NOTE = (
    "Analytic continuation finds the lowest peak and little more: higher ones merge and shift. "
    "A faint state merges into the peak above it, so a lowest peak only bounds the lowest excitation from above. "
    "Widths show the noise, not lifetimes, and nothing here has an error bar."
)
_CLEARLY_LOWER = 0.85
"""The local spectrum has missed a state if one is known at less than this share of its lowest peak's frequency."""


class Peak(NamedTuple):
    position: float
    weight: float


def peaks(omega: Floats, values: Floats) -> list[Peak]:
    """Find the peaks of a spectrum, in the order of their distance from ω = 0, with +ω before −ω.

    A peak reaches from one minimum to the next. Its position is the centre of the part above half its height.
    """
    slopes, total, found = np.diff(values), np.trapezoid(values, omega), []
    minima = np.flatnonzero((slopes[:-1] <= 0) & (slopes[1:] > 0)) + 1
    for start, end in pairwise([0, *minima, len(omega) - 1]):
        x, y = omega[start : end + 1], values[start : end + 1]
        if (weight := float(np.trapezoid(y, x))) > max(_LEAST_PEAK_WEIGHT * total, 1e-9):
            found.append(Peak(float(np.average(x, weights=(y - y.max() / 2).clip(0) * np.gradient(x))), weight))
    return sorted(found, key=lambda peak: abs(peak.position) * (1 if peak.position > 0 else 1.001))


def _rows(spectrum: Spectrum) -> list[tuple[str, Floats]]:
    rows = list(zip(map(label, spectrum.momenta), spectrum.values, strict=True))
    return rows if spectrum.local is None else [*rows, ("local", spectrum.local)]


def as_text(spectra: Sequence[Spectrum]) -> str:
    """Tabulate the total weight, the lowest peak and the largest peak of each channel at each momentum."""
    table = [["channel", "momentum", "total", "lowest peak", "its weight", "largest peak", "its weight", ""]]
    for spectrum in spectra:
        lowest: list[float] = []
        for name, values in _rows(spectrum):
            # S(q, −ω) only repeats S(q, ω), by detailed balance, and the conductivity is even.
            found = [x for x in peaks(spectrum.omega, values) if x.position > -1e-9 or spectrum.channel in FERMIONS]
            numbers = [*found[0], *max(found, key=lambda peak: round(peak.weight, 6))] if found else []
            cells = [f"{round(float(x), 3) + 0:.3f}" for x in (np.trapezoid(values, spectrum.omega), *numbers)]
            remark = _missed(spectrum, abs(found[0].position), lowest) if found and name == "local" else ""
            table.append([spectrum.channel, name, *cells, *[""] * (5 - len(cells)), remark])
            lowest += [abs(x.position) for x in found[:1]]
    note = _RESOLUTION_NOTE if spectra[0].poles is None else "Exact poles, slightly broadened. --json lists them."
    return f"{aligned(table)}\n\nMomenta are in units of the reciprocal vectors. {note}"


def _missed(spectrum: Spectrum, peak: float, on_path: list[float]) -> str:
    """A remark if the local spectrum's lowest `peak` lies above the channel's gap, or above a peak on the path."""
    gap = {"z": "gap_af_z"}.get(spectrum.channel, f"gap_{spectrum.channel}")
    known = min([*on_path, *([spectrum.result[gap].mean] if gap in spectrum.result else [])], default=peak)
    return f"only an upper bound: there is a state at {known:.2g} or below" if known < _CLEARLY_LOWER * peak else ""


def as_csv(spectra: Sequence[Spectrum]) -> str:
    """Return the spectra as CSV, with a row for each frequency and a column for each channel and momentum."""
    columns = {f"{spectrum.channel} {name}": values for spectrum in spectra for name, values in _rows(spectrum)}
    text = io.StringIO()
    rows = np.column_stack([spectra[0].omega, *columns.values()]).tolist()
    csv.writer(text, lineterminator="\n").writerows([["omega", *columns], *rows])
    return text.getvalue()


def as_dict(spectrum: Spectrum) -> dict[str, Any]:
    arrays = {name: x.tolist() for name, x in vars(spectrum).items() if isinstance(x, np.ndarray)}
    return arrays | {"warnings": spectrum.warnings}
