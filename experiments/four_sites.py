"""The four-site ring against U: both samplers beside exact diagonalisation."""

import numpy as np
from drawing import panels, points


def studies(scale):
    ring = {"lattice": "chain", "size": 4, "t_down": 0.15, "beta": 10}
    U, budget = {
        "smoke": ([2], {"sweeps": 40}),
        "workstation": ([1, 2, 4, 6, 8], {"seconds": 8}),
        "paper": (range(1, 9), {"seconds": 600}),
    }[scale]
    if scale == "smoke":
        ring["beta"] = 2
    sampled = {method: ring | budget | {"method": method, "U": U} for method in ("lctaux", "ctint")}
    return sampled | {"exact": ring | {"method": "exact", "U": np.arange(0, 8.1, 4 if scale == "smoke" else 0.25)}}


def draw(read):
    table = read("four_sites")
    exact, ctint, lctaux = (table.where(method=method) for method in ("exact", "ctint", "lctaux"))
    figure, (left, right) = panels(2)
    for index, axis in enumerate("zx"):
        name = f"s_af_{axis}"
        left.plot(exact["U"], exact[name], "k", linewidth=0.8, label=None if index else "exact")
        points(left, lctaux["U"], lctaux, name, index, linestyle="none", label=f"${axis}$, LCT-AUX")
        hollow = {"linestyle": "none", "markerfacecolor": "none", "markersize": 8}
        points(left, ctint["U"], ctint, name, index, label=f"${axis}$, CT-INT", **hollow)
    for index, (spin, arrow) in enumerate((("up", "↑"), ("down", "↓"))):
        name = f"quasiparticle_weight_{spin}"
        right.plot(exact["U"], exact[name], "k", linewidth=0.8, label=None if index else "exact")
        points(right, ctint["U"], ctint, name, index, linestyle="none", label=f"{arrow}, CT-INT")
    left.set(xlabel="$U$", ylabel=r"$S_\mathrm{AF}$")
    right.set(xlabel="$U$", ylabel="quasiparticle weight $Z$", yscale="log")
    left.legend(frameon=False, fontsize="small", ncols=2, loc="lower right")
    right.legend(frameon=False, fontsize="small")
    figure.suptitle("Ring of 4, $t_↓$ = 0.15, β = 10")
    return figure
