"""What a search returns."""

from dataclasses import dataclass, field
from typing import Any

from jaxqmc.results import Result
from jaxqmc.statistics import Estimate
from jaxqmc.support.text import aligned


@dataclass(frozen=True)
class SearchCrossing:
    """The crossing of two sizes that a search found.

    All but `sizes` is None if the two curves do not cross significantly within the range.

    Attributes:
        sizes: The two sizes L, the smaller first.
        point: The value of the parameter at which their ratios are equal.
        value: The ratio there.
        slopes: The derivative of each size's ratio in the parameter there.
        nu: The exponent ν, from slopes that grow as L^(1/ν). It is None unless they grow significantly.
    """

    sizes: tuple[int, int]
    point: Estimate | None = None
    value: Estimate | None = None
    slopes: tuple[Estimate, Estimate] | None = None
    nu: Estimate | None = None


@dataclass(frozen=True)
class Search:
    """The outcome of `jaxqmc.search`. Printing it shows a table of the crossings, and the warnings.

    Attributes:
        parameter: The name of the parameter that was varied, such as "temperature".
        observable: The name of the dimensionless ratio, such as "binder".
        points: The values of the parameter at which every size was run, in increasing order.
        crossings: A `SearchCrossing` for each pair of consecutive sizes.
        warnings: Why a crossing is missing or the search has not converged, and those warnings of the runs that
            concern the ratio or its derivative in the parameter.
        finished: False if `wall_time` ran out or another job holds a run. Start the search again to go on.
        results: The runs, which `jaxqmc.scaling.read_runs` accepts.
    """

    parameter: str
    observable: str
    points: list[float]
    crossings: list[SearchCrossing]
    warnings: list[str]
    finished: bool
    results: list[Result] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Convert the outcome to plain values, as `jaxqmc search --json` prints it.

        Returns:
            Every attribute but `results`. An estimate becomes a dictionary of its `mean` and `error`.
        """

        def plain(x: Estimate | None) -> dict[str, float] | None:
            return None if x is None else {"mean": x.mean, "error": x.error}

        crossings = [
            {"sizes": list(x.sizes), "point": plain(x.point), "value": plain(x.value), "nu": plain(x.nu)}
            | {"slopes": x.slopes and [plain(slope) for slope in x.slopes]}
            for x in self.crossings
        ]
        return {name: x for name, x in vars(self).items() if name != "results"} | {"crossings": crossings}

    def table(self) -> str:
        """Return the crossings and the points as text, without the warnings."""
        rows = [["sizes", self.parameter, self.observable, "smaller's slope", "larger's slope", "nu"]]
        for x in self.crossings:
            cells = (x.point, x.value, *(x.slopes or (None, None)), x.nu)
            rows.append([" and ".join(map(str, x.sizes)), *(str(cell or "none") for cell in cells)])
        return f"{aligned(rows)}\n\nRuns at {self.parameter} = {', '.join(f'{x:.10g}' for x in self.points) or 'none'}"

    def __str__(self) -> str:
        return "\n".join([self.table(), *(f"Warning: {warning}" for warning in self.warnings)])
