"""The quantum phase transition of the honeycomb lattice at t↓ = 0.15."""

import critical
from drawing import panels
from tables import study_files

from jaxqmc.plots.figure import add_letters

PAPER = {"critical_point": 1.481, "nu": 0.84, "exponent": 1.395}
PAPER_ERRORS = {"critical_point": 0.002, "nu": 0.04, "exponent": 0.007}
CHIRAL_ISING = {"nu": (0.83, 0.01), "exponent": (1.62, 0.01)}
"""S. Chandrasekharan and A. Li, arXiv:1304.7761, with z = 1."""
DRIFTS = {
    "critical_point": ("crossing $U$", lambda found: found.x),
    "nu": ("effective ν", lambda found: found.nu),
    "exponent": ("effective $z + η$", lambda found: found.exponents.get("m2")),
}


def studies(scale):
    parts = study_files("honeycomb")
    if scale == "smoke":
        tiny = {"size": 2, "U": [1.4, 1.5], "projection": 40, "method": "exact", "sweeps": None}
        return {"long": parts["long"] | tiny}
    return {"long": parts["long"] | {"sweeps": 1000, "chains": None}} if scale == "paper" else parts


def transition(read):
    return critical.fit(read("honeycomb", "long*").paths, "U")


def draw(read):
    fit, table = transition(read), read("honeycomb", "long*")
    scaling = {name: fit[name].value for name in PAPER} if fit else PAPER
    figure, (binder, ratio, collapse, *drifts) = panels(6, rows=2)

    def scaled(size, U):
        return size ** (1 / scaling["nu"]) * (U - scaling["critical_point"])

    critical.curves(binder, table, "U", "binder")
    critical.curves(ratio, table, "U", "correlation_ratio")
    critical.curves(collapse, table, "U", "m2", scaling["exponent"], scaled, linestyle="none")
    binder.set(xlabel="$U$", ylabel="Binder ratio $M_4/M_2^2$")
    ratio.set(xlabel="$U$", ylabel="correlation ratio")
    collapse.set(xlabel="$L^{1/ν}(U - U_c)$", ylabel="$M_2 L^{z+η}$")
    values = "$U_c$ = {critical_point:.3f}, ν = {nu:.2f}, z + η = {exponent:.2f}".format(**scaling)
    collapse.set_title(values if fit else f"paper: {values}", fontsize="small")
    crossed = {name: critical.crossings(table.paths, "U", name) for name in ("binder", "correlation_ratio")}
    for axes, (name, (label, quantity)) in zip(drifts, DRIFTS.items(), strict=True):
        beside = {"shift": 0.003, "fmt": "s", "color": "0.5", "label": "correlation ratio (shifted)"}
        critical.drift(axes, crossed["correlation_ratio"], quantity, **beside)
        critical.drift(axes, crossed["binder"], quantity, color="k", label="Binder ratio")
        critical.band(axes, (PAPER[name], PAPER_ERRORS[name]), "paper", "C3", "///")
        if fit:
            critical.band(axes, (fit[name].value, fit[name].error), "joint fit", "C0")
        if name in CHIRAL_ISING:
            critical.band(axes, CHIRAL_ISING[name], "chiral Ising class", "C2", "xxx")
        axes.set_ylabel(label)
    binder.legend(frameon=False, fontsize="small")
    figure.legend(*drifts[1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    add_letters(figure.axes)
    figure.suptitle("Honeycomb lattice, $t_↓$ = 0.15")
    return figure
