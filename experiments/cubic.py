"""The cubic lattice at U = 6, t↓ = 0.15: the order and its distribution, against temperature and entropy."""

import numpy as np
from drawing import panels, points


def studies(scale):
    model = {"lattice": "cubic", "U": 6, "t_down": 0.15}
    if scale == "smoke":
        return {"L2": model | {"size": "2x2x1", "boundary": "open", "temperature": 0.5, "method": "exact"}}
    model |= {"temperature": [0.2, 0.25, 0.29, 0.33, 0.4, 0.6], "distribution": True, "entropy": True}
    seconds = {"workstation": {4: 60, 6: 900}, "paper": {4: 1000, 6: 20_000, 8: 200_000}}[scale]
    return {f"L{size}": model | {"size": size, "seconds": budget} for size, budget in seconds.items()}


def arrays(results):
    rows = []
    for result in results:
        p, sites = result["magnetisation_distribution"], result.problem.model.lattice.n_sites
        for m, mean, error in zip(np.linspace(-0.5, 0.5, len(p.mean)), p.mean, p.error, strict=True):
            point = {"sites": sites, "beta": result.problem.beta, "entropy": result["entropy"].mean}
            rows.append(point | {"m": m, "p": mean, "p_error": error})
    return {"distribution": rows}


def draw(read):
    table, distribution = read("cubic"), read("cubic.distribution")
    figure, (against_t, against_s, entropy, shapes) = panels(4, rows=2)
    for index, (size, rows) in enumerate(table.by("size")):
        points(against_t, 1 / rows["beta"], rows, "s_af_z", index, label=f"$L$ = {size}".removesuffix(".0"))
        points(
            against_s,
            rows["entropy"],
            rows,
            "s_af_z",
            index,
            xerr=rows["entropy_error"][np.argsort(rows["entropy"])],
        )
        points(entropy, 1 / rows["beta"], rows, "entropy", index)
    sites = distribution["sites"].min()
    for index, (beta, rows) in enumerate(distribution.where(sites=sites).by("beta")):
        label = f"$T$ = {1 / beta:.2g}, $s$ = {rows['entropy'][0]:.2f}"
        points(shapes, rows["m"], rows, "p", index, 2 * sites, marker="none", capsize=0, label=label)
    against_t.set(xlabel="$T$", ylabel=r"$S^z_\mathrm{AF}$", yscale="log")
    against_s.set(xlabel="entropy per site $s$", ylabel=r"$S^z_\mathrm{AF}$", yscale="log")
    entropy.set(xlabel="$T$", ylabel="entropy per site $s$")
    shapes.set(xlabel="staggered magnetisation $m$", ylabel=f"probability density, {sites:g} sites")
    against_t.legend(frameon=False, fontsize="small")
    shapes.legend(frameon=False, fontsize="x-small", ncols=2, loc="upper center")
    shapes.margins(y=0.3)
    shapes.set_ylim(bottom=0)
    figure.suptitle("Cubic lattice, $U$ = 6, $t_↓$ = 0.15")
    return figure
