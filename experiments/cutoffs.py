"""CT-INT's cutoffs on a ring of 16, with Δ_R/8 = Δτ/β: observables, acceptance and warm-up."""

from drawing import panels, points


def studies(scale):
    size, beta, U = (4, 2, 2) if scale == "smoke" else (16, 6, 6)
    ring = {"lattice": "chain", "size": size, "U": U, "t_down": 0.5, "beta": beta, "method": "ctint"}
    budget = {"smoke": {"sweeps": 40}, "workstation": {"sweeps": 2500}, "paper": {"seconds": 3600}}[scale]
    ranges = [1, 2] if scale == "smoke" else [1, 2, 4, 8]
    return {f"R{r}": ring | budget | {"delta_r": r, "delta_tau": beta * r / (size // 2)} for r in ranges}


def arrays(results):
    (result,) = results
    fraction = result.settings["delta_tau"] / result.problem.beta
    orders = result.warmup[0][:64]
    return {"warmup": [{"fraction": fraction, "sweep": n, "order": k} for n, k in enumerate([0, *orders])]}


def draw(read):
    table = read("cutoffs")
    fraction = table["delta_tau"] / table["beta"]
    figure, (values, acceptance, warmup) = panels(3)
    for index, (name, label) in enumerate(
        (
            ("s_af_z", r"$S^z_\mathrm{AF}$"),
            ("s_af_x", r"$S^x_\mathrm{AF}$"),
            ("double_occupancy", r"$5⟨n_↑n_↓⟩$"),
        )
    ):
        points(values, fraction, table, name, index, 5 if index == 2 else 1, label=label)
    for index, move in enumerate(("insert", "remove", "shift")):
        points(acceptance, fraction, table, f"acceptance_{move}", index, label=move, markerfacecolor="none")
    for value, rows in read("cutoffs.warmup").by("fraction"):
        warmup.plot(rows["sweep"], rows["order"], linewidth=1, label=f"Δτ/β = {value:g}")
    values.set(xlabel="$Δ_R/R_m = Δτ/β$", ylim=(0, None))
    acceptance.set(xlabel="$Δ_R/R_m = Δτ/β$", ylabel="acceptance", ylim=(0, None))
    warmup.set(xlim=(0, 24), xlabel="sweep of warm-up", ylabel="expansion order")
    for axes in (values, acceptance, warmup):
        axes.legend(frameon=False, fontsize="small")
    figure.suptitle(
        f"CT-INT, ring of {table['size'][0]:g}, $U$ = {table['U'][0]:g}, $t_↓$ = 0.5, β = {table['beta'][0]:g}"
    )
    return figure
