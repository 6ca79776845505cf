"""The warnings of a run, as data that programs can test."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class WarningKind(StrEnum):
    """Why a run warns. docs/reference/errors.md explains each kind."""

    TOO_SHORT = "too_short"
    NOT_CONVERGED = "not_converged"
    NOT_FINITE = "not_finite"
    HEAVY_TAILS = "heavy_tails"
    RARE_EVENT = "rare_event"
    LATE_TIMES = "late_times"
    UPPER_BOUND = "upper_bound"
    SHORT_PROJECTION = "short_projection"
    UNCHECKED_PROJECTION = "unchecked_projection"
    DEGENERATE = "degenerate"
    SHORT_WARMUP = "short_warmup"
    REPEATED_SWEEPS = "repeated_sweeps"
    INVALID_SWEEPS = "invalid_sweeps"
    SAMPLER_CHECK = "sampler_check"
    SIGN_PROBLEM = "sign_problem"
    FROZEN_SITES = "frozen_sites"
    DENSITY_MISSED = "density_missed"
    WORKER_DIED = "worker_died"
    UNFINISHED = "unfinished"
    TARGET_MISSED = "target_missed"
    ENTROPY_PENDING = "entropy_pending"
    ENTROPY_QUADRATURE = "entropy_quadrature"
    ENTROPY_AUXILIARY = "entropy_auxiliary"
    OTHER = "other"


@dataclass(frozen=True)
class RunWarning:
    """One reason to distrust a run's numbers, as listed in `Result.warning_details`.

    Attributes:
        kind: Why the run warns. It compares equal to a string such as "heavy_tails".
        message: What is wrong and what to do, as in `Result.warnings`. Its wording may change between releases.
        observables: The names of the observables that it concerns. It is empty if it concerns them all.
        tau: If it concerns only some imaginary times of those arrays, the first and the last of them. Otherwise None.
    """

    kind: WarningKind
    message: str
    observables: tuple[str, ...] = ()
    tau: tuple[float, float] | None = None

    def concerns(self, name: str) -> bool:
        """Say whether this warning applies to an observable.

        Args:
            name: The observable's whole name. A warning about `binder_cdw` or `dbinder/dU` is not one about `binder`.

        Returns:
            True if the warning lists this name, or if it concerns the whole run.
        """
        return not self.observables or name in self.observables

    def to_dict(self) -> dict[str, Any]:
        """Convert the warning for JSON.

        Returns:
            A dictionary with the keys `kind`, `observables`, `tau` and `message`.
        """
        tau = self.tau and list(self.tau)
        return {"kind": self.kind.value, "observables": list(self.observables), "tau": tau, "message": self.message}
