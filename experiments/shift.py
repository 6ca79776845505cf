"""The shift Γ of LCT-AUX: odd orders vanish as Γ → −U/4, and the energy does not move."""

from drawing import panels, points


def studies(scale):
    ring = {"lattice": "chain", "size": 4, "U": 4, "t_down": 0.5, "beta": 8}
    sweeps = {"smoke": 40, "workstation": 3000, "paper": 50_000}[scale]
    gamma = [-0.97] if scale == "smoke" else [-0.998, -0.99, -0.95, -0.85]
    return {"lctaux": ring | {"gamma": gamma, "sweeps": sweeps}, "exact": ring | {"method": "exact"}}


def arrays(results):
    rows = [
        {"gamma": result.settings["gamma"], "order": order, "p": mean, "p_error": error}
        for result in results
        if "order_histogram" in result
        for order, (mean, error) in enumerate(
            zip(result["order_histogram"].mean, result["order_histogram"].error, strict=True)
        )
    ]
    return {"orders": rows} if rows else {}


def draw(read):
    table = read("shift")
    figure, (left, right) = panels(2)
    for index, (gamma, rows) in enumerate(read("shift.orders").by("gamma")):
        points(left, rows["order"], rows, "p", index, markersize=2, capsize=0, label=f"Γ + U/4 = {gamma + 1:.3g}")
    sampled = table.where(method="lctaux")
    right.axhline(table.where(method="exact")["energy"][0], color="k", linewidth=0.8, label="exact")
    points(right, sampled["gamma"] + 1, sampled, "energy", linestyle="none", label="LCT-AUX")
    left.set(xlabel="expansion order", ylabel="probability", xlim=(5, 55))
    right.set(xlabel="Γ + U/4", ylabel="energy per site", xscale="log")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize="small")
    figure.suptitle("Ring of 4, $U$ = 4, $t_↓$ = 0.5, β = 8")
    return figure
