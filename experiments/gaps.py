"""The gaps of both fermions and of the order parameter across the honeycomb lattice's transition, at t↓ = 0.15."""

import numpy as np
import tables
from drawing import panels, points

import jaxqmc
from jaxqmc.dynamics.exponentials import slowest_rate
from jaxqmc.dynamics.shells import shells
from jaxqmc.results import queries
from jaxqmc.results.result import record_of
from jaxqmc.spectra.path import label
from jaxqmc.summary import analyse

CRITICAL = 1.5
UNKNOWN = jaxqmc.Estimate(np.nan, np.nan)
SPINS = ("up", "down")
TITLES = {"up": "light fermion", "down": "heavy fermion", "order": "order parameter"}


def studies(scale):
    if scale == "smoke":
        model = {"lattice": "honeycomb", "size": 2, "U": CRITICAL, "t_down": 0.15}
        return {"L2": model | {"projection": 40, "dynamics": True, "method": "exact"}}
    parts = tables.study_files("gaps")
    return {name: part | {"sweeps": 20000} for name, part in parts.items()} if scale == "paper" else parts


def pole(tau, mean, deviations):
    """The rate of decay while the signal falls from 1/e to 1/e^2.5, which is that of the brightest state.

    Beside the Dirac point the light fermion is not the lowest state: it can give its momentum to the heavy ones.
    """
    first, last = (int(np.argmax(np.append(mean[:-1] < mean[0] * np.exp(-fall), True))) for fall in (1, 2.5))
    first = min(first, last - 1)
    spread = np.linalg.norm(deviations[:, first] / mean[first] - deviations[:, last] / mean[last])
    return jaxqmc.Estimate(*np.array([np.log(mean[first] / mean[last]), spread]) / (tau[last] - tau[first]))


def rates(result):
    """The gaps, also where they are too rough for a result to give them, and the velocities.

    A velocity is the v of E² = Δ² + v²ε² at the momentum next to the Dirac point, where ε is the free level at t = 1.
    An antiferromagnet in mean field has v = t.
    """
    model, tau = result.problem.model, result.problem.tau
    deviations = queries.deviations(result, ["green_up_tau", "green_down_tau", "s_af_z_tau"])
    freedom = getattr(analyse(record_of(result)[0]), "freedom", 100)

    def series(name, weights):
        return [np.tensordot(x, weights, np.ndim(weights)) for x in (result[name].mean, deviations[name])]

    def gap(name, data):
        return result[name] if name in result else slowest_rate(tau[1], *data, freedom) or UNKNOWN

    found = {"order": gap("gap_af_z", series("s_af_z_tau", 1.0))}
    for spin, name in enumerate(SPINS):
        first, second = shells(model, spin)[:2]
        lowest = gap(f"gap_{name}", series(f"green_{name}_tau", first.weights))
        beside, free = pole(tau, *series(f"green_{name}_tau", second.weights)), 3 * second.energy
        velocity = np.sqrt(beside.mean**2 - lowest.mean**2) / free
        error = np.hypot(beside.mean * beside.error, lowest.mean * lowest.error) / (velocity * free**2)
        found |= {name: lowest, f"next_{name}": beside, f"velocity_{name}": jaxqmc.Estimate(velocity, error)}
    row = {"size": model.lattice.shape[0], "U": model.U}
    return row | {name + end: f"{x:.4g}" for name, y in found.items() for end, x in (("", y.mean), ("_error", y.error))}


def spectrum(result):
    """A(k, ω) of both spins, which is even in ω."""
    rows = []
    for name in SPINS:
        found = jaxqmc.spectrum(result, name)
        kept = (found.omega > 0) & (found.omega < 5)
        for omega, values in zip(found.omega[kept], found.values.T[kept], strict=True):
            columns = {
                f"{index} {label(k)}": f"{x:.3g}"
                for index, (k, x) in enumerate(zip(found.momenta, values, strict=True))
            }
            rows.append(
                {"size": result.problem.model.lattice.shape[0], "spin": name, "omega": f"{omega:.4g}"} | columns
            )
    return rows


def arrays(results):
    critical = [result for result in results if result.problem.model.U == CRITICAL]
    return {"rates": [rates(result) for result in results], "spectrum": spectrum(critical[-1])}


def draw(read):
    table = read("gaps.rates")
    figure, axes = panels(6, 2)
    for index, (size, rows) in enumerate(table.by("size")):
        U, bound = rows["U"] + 0.008 * index, rows["order"] + 2 * rows["order_error"]
        for name, panel in zip(SPINS, axes, strict=False):
            points(panel, U, rows, name, index, size, label=f"$L$ = {size:g}")
        axes[2].plot(U, size * bound, "v", color=f"C{index}")
    for name, panel in zip(TITLES, axes, strict=False):
        panel.set(xlabel="$U$", ylabel="$L Δ$", title=TITLES[name], ylim=(0, None))
    axes[2].set_title("order parameter: upper bounds only")
    for index, name in enumerate(SPINS):
        rows = table.where(U=CRITICAL)
        points(axes[3], 1 / rows["size"], rows, name, index + 3, label=TITLES[name], linestyle="none")
        slope = np.average(rows[name] * rows["size"], weights=(rows[f"{name}_error"] * rows["size"] + 1e-9) ** -2)
        axes[3].axline((0, 0), slope=slope, color=f"C{index + 3}", linewidth=0.8, linestyle="dotted")
    axes[3].set(xlabel="$1/L$", ylabel=f"Δ at $U$ = {CRITICAL}", xlim=(0, None), ylim=(0, None))
    for name, free, panel in zip(SPINS, (1, 0.15), axes[4:], strict=True):
        for index, (_, rows) in enumerate(table.by("size")):
            points(panel, rows["U"] + 0.008 * index, rows, f"velocity_{name}", index)
        panel.axhline(free, color="0.4", linewidth=0.8, linestyle="dashed", label="free")
        panel.set(xlabel="$U$", ylabel=f"velocity of the {TITLES[name]}")
    for panel in axes[[0, 3, 4]]:
        panel.legend(frameon=False, fontsize="small", loc="lower left" if panel is axes[4] else "upper left")
    figure.suptitle("Honeycomb lattice, $t_↓$ = 0.15")
    return figure
