"""The thermal Ising transition of the square lattice at U = 4, t↓ = 0.15."""

import critical
from drawing import panels
from tables import study_files

ISING = {"nu": 1.0, "exponent": 0.25}
ISING_BINDER, PAPER = 1.1679, 0.142


def studies(scale):
    parts = study_files("square")
    if scale == "smoke":
        return {"near": parts["near"] | {"size": 2, "temperature": [0.14, 0.2], "method": "exact", "sweeps": None}}
    return {"near": parts["near"] | {"sweeps": 50_000, "chains": None}} if scale == "paper" else parts


def transition(read):
    return critical.fit(read("square", "near").paths, "temperature", **ISING)


def draw(read):
    fit, table = transition(read), read("square")
    table["temperature"] = 1 / table["beta"]
    figure, (left, middle, right) = panels(3)
    critical.curves(left, table, "temperature", "binder")
    critical.curves(middle, table, "temperature", "m2", ISING["exponent"])
    for axes in (left, middle):
        axes.axvline(PAPER, color="0.4", linewidth=0.8, linestyle="dashed", label="$T_c$, paper")
        if fit:
            value, error = fit["critical_point"].value, fit["critical_point"].error
            axes.axvspan(value - error, value + error, color="0.85", label="$T_c$, fit")
    critical.drift(right, critical.crossings(table.paths, "temperature"), lambda found: found.y, color="k")
    right.axhline(ISING_BINDER, color="0.4", linewidth=0.8, linestyle="dotted", label="2D Ising")
    left.set(xlabel="$T$", ylabel="Binder ratio $M_4/M_2^2$")
    middle.set(xlabel="$T$", ylabel="$M_2 L^{1/4}$")
    right.set(ylabel="Binder ratio at the crossing")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize="small")
    figure.suptitle("Square lattice, $U$ = 4, $t_↓$ = 0.15")
    return figure
