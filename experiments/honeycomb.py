"""The quantum phase transition of the honeycomb lattice at t↓ = 0.15."""

import critical
from drawing import panels, points

PAPER = {"critical_point": 1.481, "nu": 0.84, "exponent": 1.395}
PROJECTION = 40


def studies(scale):
    model = {"lattice": "honeycomb", "t_down": 0.15, "projection": PROJECTION}
    if scale == "smoke":
        return {"L2": model | {"size": 2, "U": [1.4, 1.5], "method": "exact"}}
    if scale == "paper":
        model |= {"U": [1.3, 1.35, 1.4, 1.45, 1.5, 1.55, 1.6, 1.7], "sweeps": 1000}
        parts = {f"L{size}": model | {"size": size} for size in (6, 9, 12, 15)}
    else:
        U = [1.3, 1.4, 1.5, 1.6, 1.7]
        sweeps = {6: 1000, 9: 300}
        parts = {f"L{size}": model | {"size": size, "U": U, "sweeps": count} for size, count in sweeps.items()}
        # These take ten minutes or more each, so each gets a table as soon as it is done.
        parts |= {f"L12-U{value}": model | {"size": 12, "U": value, "sweeps": 160} for value in U}
        parts["L15"] = model | {"size": 15, "U": 1.5, "sweeps": 64}
    return parts | {"longer": parts["L6"] | {"U": 1.5, "projection": 2 * PROJECTION}}


def transition(table):
    table = table.where(projection=PROJECTION)
    return critical.fit(table, table["U"])


def draw(read):
    table = read("honeycomb")
    fit, table = transition(table), table.where(projection=PROJECTION)
    scaling = {name: fit[name].value for name in PAPER} if fit else PAPER
    figure, (binder, collapse, inverse) = panels(3)
    for index, (size, rows) in enumerate(table.by("size")):
        points(binder, rows["U"], rows, "binder", index, label=f"$L$ = {size:g}")
        scaled = size ** (1 / scaling["nu"]) * (rows["U"] - scaling["critical_point"])
        points(collapse, scaled, rows, "m2", index, size ** scaling["exponent"], linestyle="none")
    for index, (U, rows) in enumerate(table.by("U")):
        points(inverse, 1 / rows["size"], rows, "m2", color=f"C{index}", label=f"$U$ = {U:g}")
    binder.axvline(PAPER["critical_point"], color="0.4", linewidth=0.8, linestyle="dashed", label="$U_c$, paper")
    binder.set(xlabel="$U$", ylabel="Binder ratio $M_4/M_2^2$")
    collapse.set(xlabel="$L^{1/ν}(U - U_c)$", ylabel="$M_2 L^{z+η}$")
    values = "$U_c$ = {critical_point:.3f}, ν = {nu:.2f}, z + η = {exponent:.2f}".format(**scaling)
    collapse.set_title(f"{'fit' if fit else 'paper'}: {values}", fontsize="small")
    inverse.set(xlabel="$1/L$", ylabel="$M_2$", xlim=(0, None), ylim=(0, None))
    for axes in (binder, inverse):
        axes.legend(frameon=False, fontsize="small")
    figure.suptitle("Honeycomb lattice, $t_↓$ = 0.15, projection 40")
    return figure
