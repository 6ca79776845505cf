"""Nearest-neighbour spin correlations on a ring of 32 at U = 8, against the mass imbalance."""

from drawing import panels, points


def studies(scale):
    if scale == "smoke":
        return {"L4": {"lattice": "chain", "size": 4, "U": 4, "t_down": [0, 1], "beta": 4, "sweeps": 40}}
    t_down, sweeps = ([0, 0.25, 0.5, 0.75, 1], 300) if scale == "workstation" else ([n / 10 for n in range(11)], 20_000)
    return {"L32": {"lattice": "chain", "size": 32, "U": 8, "t_down": t_down, "beta": [1, 2, 4], "sweeps": sweeps}}


def draw(read):
    table = read("ring")
    figure, (axes,) = panels(1)
    for index, (beta, rows) in enumerate(table.by("beta")):
        points(axes, rows["t_down"], rows, "sxsx_nn", index, label=f"$T$ = {1 / beta:g}")
        points(axes, rows["t_down"], rows, "szsz_nn", index, linestyle="dashed", markerfacecolor="white")
    axes.set(xlabel="$t_↓/t_↑$", ylabel="$⟨S_i S_{i+1}⟩$: $x$ solid, $z$ dashed")
    axes.set_title(f"Ring of {table['size'][0]:g}, $U$ = {table['U'][0]:g}")
    axes.legend(frameon=False, fontsize="small")
    return figure
