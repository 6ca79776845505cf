"""A fit as the text that `jaxqmc fit` prints."""

import textwrap
from collections.abc import Mapping, Sequence

from jaxqmc.scaling.crossing import Crossing
from jaxqmc.scaling.fitting.diagnosis import HOW_TO_CORRECT, is_poor
from jaxqmc.scaling.fitting.result import Fit
from jaxqmc.statistics import Estimate
from jaxqmc.support.text import aligned


def report(fit: Fit, crossed: Mapping[str, Sequence[Crossing]], verbose: bool) -> str:
    """The result to quote. If `verbose`, the checks on it follow, among them the crossings of each ratio."""
    parts = [_result(fit), _basis(fit)]
    if fit.caveat and not any(HOW_TO_CORRECT in warning for warning in fit.warnings):
        parts.append(textwrap.fill(f"Note that {fit.caveat}. {HOW_TO_CORRECT}.", 100))
    if not verbose:
        return "\n\n".join([*parts, "--verbose adds refits with fewer points or a correction, and the crossings."])
    free = [name for name, estimate in fit.parameters.items() if estimate.error]
    parts += [_with_correction(fit, free)] * bool(fit.with_correction and free)
    return "\n\n".join([*parts, _stability(fit, free), *(_crossings(fit, name, x) for name, x in crossed.items())])


def _result(fit: Fit) -> str:
    meanings = {"critical_point": f"the critical {fit.data[0].x_name}", "nu": "the correlation length's exponent"}
    if fit.data[0].x_name == "beta" and (critical := fit["critical_point"]).value > 0:
        meanings["critical_point"] += (
            f", which is T = {Estimate(1 / critical.value, critical.error / critical.value**2)}"
        )
    meanings["omega"] = "the exponent of the correction to scaling"
    for data in fit.data:
        name = fit._exponent_name(data)
        # That of a ratio is zero by definition, which is no result.
        meanings[name] = f"critical {data.name} scales as L^(-{name})" * (not data.dimensionless)
    rows = [[name, str(estimate), meanings[name]] for name, estimate in fit.parameters.items() if meanings[name]]
    title = "The result to quote, with one standard error"
    if is_poor(fit._candidate):
        title = "The scaling form does not describe these data, so do not quote this result yet"
    elif fit.warnings:
        title = f"The result, with one standard error. Read the {len(fit.warnings)} warning(s) before you quote it"
    return f"{title}:\n{textwrap.indent(aligned(rows, range(3)), '  ')}"


def _basis(fit: Fit) -> str:
    (chosen,) = (row for row in fit.stability if row.chosen)
    names = " and ".join(data.name for data in fit.data)
    sizes = ", ".join(f"{size:g}" for size in sorted({size for data in fit.data for size in data.size}))
    return (
        f"Fitted: {names}, {chosen.points} of {sum(map(len, fit.data))} points. Sizes read: {sizes}\n"
        f"chi2/dof = {fit.chi2_per_dof:.2f} for {fit.dof} degrees of freedom"
    )


def _with_correction(fit: Fit, free: Sequence[str]) -> str:
    moved = {name: fit.with_correction[name] for name in free}
    rows = [[name, str(p), f"moves by {p.value - fit[name].value:+.2g}"] for name, p in moved.items()]
    return f"With a correction to scaling allowed for, which the fit above leaves out\n{aligned(rows)}"


def _stability(fit: Fit, free: Sequence[str]) -> str:
    rows = [
        ["*" * v.chosen, f"{v.min_size:g}", f"{v.window:.3g}", str(v.points), f"{v.chi2_per_dof:.2f}"]
        + [str(v.parameters[name]) for name in free]
        for v in fit.stability
    ]
    table = aligned([["", "min L", "window", "points", "chi2/dof", *free], *rows])
    return (
        "Stability: rougher refits of the points with L >= min L and |L^(1/nu) (x - x_c)| <= window.\n"
        f"Their errors are statistical only, and * marks the points of the fit above.\n{table}"
    )


def _crossings(fit: Fit, name: str, found: Sequence[Crossing]) -> str:
    others = list(dict.fromkeys(other for c in found for other in c.exponents))
    rows = [
        ["{:g}, {:g}".format(*c.sizes), str(c.x or "none")]
        + [str(p or "") for p in (c.y, c.nu, *map(c.exponents.get, others))]
        for c in found
    ]
    table = aligned([["sizes", fit.data[0].x_name, name, "nu", *(f"exponent of {x}" for x in others)], *rows])
    return f"Crossings of {name}, and the exponents from each pair of sizes\n{table}"
