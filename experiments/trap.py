"""A trapped chain at U = 8: the spin correlation of neighbours against the entropy per particle.

Scans of a uniform ring give the clouds in the local density approximation. One run in the trap itself checks them.
"""

import numpy as np
from drawing import panels, points

import jaxqmc

TRAP, ATOMS_PER_SPIN = 0.02, 13
CHECKED = {"t_down": 0.5, "temperature": 0.8, "mu": -1.0, "field": -0.135}
"""The direct run has the μ and the h that the approximation gives for this cloud."""


def studies(scale):
    ring = {"lattice": "chain", "size": 8, "U": 8, "sweeps": 1500, "warmup": 30}
    direct = ring | CHECKED | {"size": 48, "boundary": "open", "trap": TRAP, "entropy": True, "sweeps": 3000}
    hoppings, temperatures = (1, 0.5, 0.15), (0.5, 0.8, 1.25, 2)
    if scale == "smoke":
        ring, direct = ring | {"size": 2, "method": "exact"}, direct | {"size": 4, "method": "exact"}
        hoppings, temperatures = [CHECKED["t_down"]], [CHECKED["temperature"]]
    if scale == "paper":
        ring, direct = ring | {"size": 24, "sweeps": 10_000, "warmup": 200}, direct | {"sweeps": 100_000}
        temperatures = (0.25, 0.35, *temperatures)
    parts = {}
    for T in temperatures:
        mu = np.linspace(-5.6 - 3.6 * T, 0.6, max(7, round(2 + 5 / T))).round(2).tolist()
        for t in hoppings:
            fields = [0] if t == 1 else [-0.55, -0.2, 0.15]
            parts[f"T{T}-t{t}"] = ring | {"temperature": T, "t_down": t, "mu": mu, "field": fields}
    return parts | {"direct": direct}


def columns(estimates):
    return {
        name + end: getattr(x, field)
        for name, x in estimates.items()
        for end, field in (("", "mean"), ("_error", "error"))
    }


def arrays(results):
    """The averages per atom and the profiles, of a scan or of the direct run."""
    first = results[0]
    labels = {"temperature": round(1 / first.problem.beta, 10), "t_down": first.problem.model.t_down}
    if first.problem.model.trap:
        n = first.problem.model.lattice.n_sites
        draws = first.resample(["density", "magnetisation", "entropy", "double_occupancy", "szsz_nn"])
        draws["szsz_nn"] *= (n - 1) / n
        draws = {name: draws[name] / draws["density"] for name in ("entropy", "double_occupancy", "szsz_nn")} | {
            "atoms": n * draws["density"],
            "polarisation": 2 * draws["magnetisation"] / draws["density"],
        }
        averages = {name: jaxqmc.Estimate(x.mean(), x.std()) for name, x in draws.items()}
        radius = np.abs(np.arange(n) - (n - 1) / 2)
        profiles = {f"density_{spin}": first[f"density_profile_{spin}"] for spin in ("up", "down")}
    else:
        cloud = jaxqmc.lda(results, TRAP, 2 * ATOMS_PER_SPIN if labels["t_down"] == 1 else [ATOMS_PER_SPIN] * 2)
        averages, radius, profiles = (
            cloud.averages | {"mu": cloud.mu, "field": cloud.field},
            cloud.radius,
            cloud.profiles,
        )
    by_radius = {"radius": radius} | columns(profiles)
    return {
        "averages": [labels | columns(averages)],
        "profiles": [
            {name: round(float(x[index]), 5) for name, x in by_radius.items()} for index in range(len(radius))
        ],
    }


def draw(read):
    figure, (left, right) = panels(2)
    for index, (t, rows) in enumerate(read("trap.averages", "T*").by("t_down")):
        points(left, rows["entropy"], rows, "szsz_nn", index, label=f"$t_↓$ = {t:g}")
        left.errorbar(rows["entropy"], rows["szsz_nn"], xerr=rows["entropy_error"], fmt="none", color=f"C{index}")
    direct = read("trap.averages", "direct")
    style = {"color": "black", "marker": "*", "markersize": 8, "linestyle": "none", "label": "in the trap"}
    points(left, direct["entropy"], direct, "szsz_nn", xerr=direct["entropy_error"], **style)
    left.set(xlabel="entropy per atom", ylabel="$Σ_i ⟨S^z_i S^z_{i+1}⟩$ per atom")
    left.set_title(f"{2 * ATOMS_PER_SPIN} atoms, $U$ = 8, $V$ = {TRAP:g}")
    local, direct = (read("trap.profiles", part) for part in ("T{temperature}-t{t_down}".format(**CHECKED), "direct"))
    for index, (spin, arrow) in enumerate((("up", "↑"), ("down", "↓")), 3):
        name = f"density_{spin}"
        band = (local[name] + sign * local[f"{name}_error"] for sign in (-1, 1))
        right.fill_between(local["radius"], *band, color=f"C{index}", alpha=0.4, linewidth=0, label=f"{arrow}, LDA")
        points(
            right, direct["radius"], direct, name, index, linestyle="none", markersize=3, label=f"{arrow}, in the trap"
        )
    right.set(xlabel="distance from the centre", ylabel="density")
    right.set_title("$t_↓$ = {t_down:g}, $T$ = {temperature:g}".format(**CHECKED))
    for axes in (left, right):
        axes.legend(frameon=False, fontsize="small")
    return figure
