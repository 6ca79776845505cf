"""The cubic lattice at U = 6, t↓ = 0.15: the order and its distribution, against temperature and entropy."""

import numpy as np
from drawing import panels, points
from matplotlib.ticker import LogLocator


def studies(scale):
    model = {"lattice": "cubic", "U": 6, "t_down": 0.15}
    if scale == "smoke":
        return {"L2": model | {"size": "2x2x1", "boundary": "open", "temperature": 0.5, "method": "exact"}}
    model |= {"temperature": [0.18, 0.2, 0.22, 0.25, 0.29, 0.33, 0.4, 0.6], "distribution": True, "entropy": True}
    if scale == "paper":
        return {f"L{size}": model | {"size": size, "seconds": s} for size, s in ((4, 1000), (6, 20_000), (8, 200_000))}
    larger = {"size": 6, "temperature": [0.2, 0.22, 0.25], "entropy": False, "sweeps": 128}
    return {"L4": model | {"size": 4, "seconds": 120}, "L6": model | larger}


def arrays(results):
    rows = []
    for result in results:
        p, sites = result["magnetisation_distribution"], result.problem.model.lattice.n_sites
        for m, mean, error in zip(np.linspace(-0.5, 0.5, len(p.mean)), p.mean, p.error, strict=True):
            point = {"sites": sites, "beta": result.problem.beta}
            rows.append(point | {"m": m, "p": mean, "p_error": error})
    return {"distribution": rows}


def draw(read):
    table, distribution = read("cubic"), read("cubic.distribution")
    figure, (against_t, against_s, entropy, shapes) = panels(4, rows=2)
    for index, (size, rows) in enumerate(table.by("size")):
        points(against_t, 1 / rows["beta"], rows, "s_af_z", index, label=f"$L$ = {size}".removesuffix(".0"))
        rows = rows.where(np.isfinite(rows["entropy"]))
        errors = rows["entropy_error"][np.argsort(rows["entropy"])]
        points(against_s, rows["entropy"], rows, "s_af_z", index, xerr=errors, linestyle="none")
        points(entropy, 1 / rows["beta"], rows, "entropy", index)
    sites, entropies = distribution["sites"].min(), table.where(np.isfinite(table["entropy"]))
    for index, (beta, rows) in enumerate(distribution.where(sites=sites).by("beta")[1::2] or distribution.by("beta")):
        label = f"$T$ = {1 / beta:.2g}, $s$ = {entropies.where(beta=beta)['entropy'][0]:.2f}"
        # Smoothing removes the noise that alternates between entries. The smoothed errors are upper bounds.
        density, error = (2 * sites * np.convolve(rows[name], [0.25, 0.5, 0.25], "same") for name in ("p", "p_error"))
        shapes.plot(rows["m"], density, color=f"C{index}", linewidth=1, label=label)
        shapes.fill_between(rows["m"], density - error, density + error, color=f"C{index}", alpha=0.25, linewidth=0)
    against_t.set(xlabel="$T$", ylabel=r"$S^z_\mathrm{AF}$", yscale="log")
    against_s.set(xlabel="entropy per site $s$", ylabel=r"$S^z_\mathrm{AF}$", yscale="log")
    entropy.set(xlabel="$T$", ylabel="entropy per site $s$")
    shapes.set(xlabel="staggered magnetisation $m$", ylabel=f"probability density, {sites:g} sites")
    for axes in (against_t, against_s):
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    against_t.legend(frameon=False, fontsize="small")
    shapes.legend(frameon=False, fontsize="x-small", ncols=2, loc="upper center")
    shapes.margins(y=0.3)
    shapes.set_ylim(bottom=0)
    figure.suptitle("Cubic lattice, $U$ = 6, $t_↓$ = 0.15")
    return figure
