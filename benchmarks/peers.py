"""Run the discrete-time codes ALF and dqmc on the benchmark cases, at Δτ = 0.1 on one core.

    python benchmarks/peers.py --alf ALF.out --dqmc dqmc --dqmc-source FOLDER --case b --seconds 20

ALF (github.com/ALF-QMC/ALF) must be a serial build without HDF5. dqmc (github.com/edwnh/dqmc) also needs its
source folder, whose Python package writes its input. The cases with t↓ ≠ t↑ need --alf-imbalanced, which is ALF with
the changes that docs/validation/performance.md describes. The doped cases g and h are measured at equal times only.
"""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from cases import CASES, DOPED

from jaxqmc.runs.resources import SINGLE_THREADED

PROBLEMS = CASES | DOPED
DTAU = 0.1
BINS = 128
"""The bins aimed at. A short run of a large case has fewer, since a bin is at least a sweep."""
ALF_WARMUP, ALF_PROJECTOR_WARMUP, DQMC_WARMUP = 100, 25, 200
"""Sweeps; one of ALF's goes up and down the time axis."""
SLOW_WARMUP = 0.1
"""At t↓ ≠ t↑ ALF can be slow to forget its start, so it warms up for this further share of the run."""
DQMC_PERIOD = 2
"""Its sweeps between two time-displaced measurements."""


class Sample(NamedTuple):
    series: dict[str, np.ndarray]
    """By bin, in jaxqmc's conventions: energy, double_occupancy and s_af_z; with a field that couples to S^z, also
    s_af_x and s_af_isotropic, the mean over directions, unless t↓ ≠ t↑. With dynamics, instead, green_middle, the
    local G(β/2), and chi_af_z, the mean over directions. A doped case has density, double_occupancy, and on a
    bond szsz_nn, sxsx_nn and their mean over directions, ss_nn_isotropic. All are already divided by the sign."""
    cpu_seconds: float
    """Spent on those bins."""
    sweeps: int
    sign: float = 1.0


@dataclass(frozen=True)
class Peers:
    """The paths of the built programs; None for one that is absent."""

    alf: str | None = None
    dqmc: str | None = None
    dqmc_source: str | None = None
    alf_imbalanced: str | None = None
    dynamics: bool = False
    """Whether they measure at displaced times, and as little as they can at equal times."""

    def variants(self, case):
        """The ways in which these peers can run a case."""
        problem = PROBLEMS[case]
        if self.dynamics and (problem.ground_state or _imbalanced(problem) or _doped(problem)):
            return []
        if _imbalanced(problem):
            # The second is ALF's t-V model with a layer for each spin.
            return ["alf-mz", "alf-bilayer"] if self.alf_imbalanced else []
        cubic = problem.model.lattice.name != "honeycomb"
        possible = {
            # The field couples to the density, which keeps the spin symmetry. In the doped cases its mean sign is zero
            # within its error.
            "alf-su2": self.alf and not _doped(problem),
            "alf-mz": self.alf,  # It couples to S^z.
            "alf-plain": self.alf and cubic,  # The same, and at half filling one spin is derived from the other.
            "dqmc": self.dqmc and self.dqmc_source and cubic and not problem.ground_state,
        }
        return [name for name, available in possible.items() if available]

    def run(self, variant, case, seconds, seed=0):
        """Warm up, and then measure for about `seconds` of CPU time."""
        if variant not in self.variants(case):
            raise ValueError(f"case {case} can be run with {self.variants(case)}, not {variant}")
        problem = PROBLEMS[case]
        with tempfile.TemporaryDirectory() as folder:
            if variant == "dqmc":
                paths = Path(self.dqmc).resolve(), Path(self.dqmc_source).resolve()
                return _dqmc(*paths, Path(folder), problem, seconds, seed, self.dynamics)
            program = Path(self.alf_imbalanced if _imbalanced(problem) else self.alf).resolve()
            return _alf(program, variant, Path(folder), problem, seconds, seed, self.dynamics)


def add_flags(parser):
    """Add the flags that `from_flags` reads."""
    for name in ("--alf", "--dqmc", "--dqmc-source", "--alf-imbalanced"):
        parser.add_argument(name, metavar="PATH")
    parser.add_argument("--dynamics", action="store_true", help="measure χ and the local G(β/2) instead")


def from_flags(arguments):
    return Peers(**{field.name: getattr(arguments, field.name) for field in fields(Peers)})


def _imbalanced(problem):
    return problem.model.t_down != problem.model.t_up


def _doped(problem):
    return problem.model.mu != 0


def _timed(command, folder, **environment):
    """The CPU seconds of a single-threaded command."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        command, cwd=folder, env=os.environ | SINGLE_THREADED | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _series(problem, kinetic, double_occupancy, zz, xx=None):
    energy = kinetic + problem.model.U * (double_occupancy - 0.25)
    transverse = xx is not None and not _imbalanced(problem)
    spin = {"s_af_z": zz} | ({"s_af_x": xx, "s_af_isotropic": (zz + 2 * xx) / 3} if transverse else {})
    return {"energy": energy, "double_occupancy": double_occupancy} | spin


def _doped_series(density, double_occupancy, zz, xx):
    spin = {"szsz_nn": zz, "sxsx_nn": xx, "ss_nn_isotropic": (zz + 2 * xx) / 3}
    return {"density": density, "double_occupancy": double_occupancy} | spin


def _displaced(green, zz, xx):
    """From (bins, times), with the times from 0 to β − Δτ."""
    return {"green_middle": green[:, green.shape[1] // 2], "chi_af_z": DTAU * (zz + 2 * xx).sum(1) / 3}


def _alf_input(variant, problem, sweeps, bins, dynamics):
    lattice, plain, bilayer = problem.model.lattice, variant == "alf-plain", variant == "alf-bilayer"
    kind = {"chain": "Square" if plain else "N_leg_ladder", "square": "Square", "honeycomb": "Honeycomb"}
    # The projector measures in the central tenth, which ALF calls Beta.
    time = {"Dtau": DTAU, "Beta": problem.beta or problem.time / 10, "Theta": 0.45 * problem.time}
    time |= {"Projector": problem.ground_state, "Symm": True}
    # Each of ALF's decouplings is half filled at ham_chem = 0, so that is jaxqmc's μ without a shift by U/2.
    couplings = {"ham_T": problem.model.t_up, "ham_U": problem.model.U, "ham_chem": problem.model.mu}
    measured = {"LOBS_ST": 1, "LOBS_EN": 1} if dynamics else {}
    hoppings = {"ham_T2": problem.model.t_down, "ham_Tperp": 0.0}
    shape = {"L1": lattice.shape[0], "L2": (*lattice.shape, 1)[1]}
    groups = {
        "ham_name": {"ham_name": "Hubbard_Plain_Vanilla" if plain else "tV" if bilayer else "Hubbard"},
        "lattice": shape | {"Lattice_type": "Bilayer_" * bilayer + kind[lattice.name]},
        "QMC": {"Nwrap": 10, "NSweep": sweeps, "NBin": bins, "Ltau": int(dynamics)} | measured,
        "Model_Generic": time | {"Checkerboard": True, "N_SUN": 1 if bilayer else 2, "N_FL": 1},
        "Hubbard": couplings | {"Mz": variant == "alf-mz"} | (hoppings if _imbalanced(problem) else {}),
        "Hubbard_Plain_Vanilla": couplings | time,
        "tV": hoppings | {"ham_T": problem.model.t_up, "ham_V": 0.0, "ham_V2": 0.0, "ham_Vperp": problem.model.U / 2},
    }
    return "".join(
        f"&VAR_{group}\n" + "".join(f"{name} = {value!r}\n" for name, value in values.items()) + "/\n"
        for group, values in groups.items()
    )


def _alf(program, variant, folder, problem, seconds, seed, dynamics):
    def advance(sweeps, bins):
        for old in [*folder.glob("*_scal"), *folder.glob("*_eq"), *folder.glob("*_tau")]:
            old.unlink()
        (folder / "parameters").write_text(_alf_input(variant, problem, sweeps, bins, dynamics))
        cpu = _timed([program], folder)
        (folder / "confout_0").replace(folder / "confin_0")
        return cpu

    (folder / "seeds").write_text(f"{np.random.default_rng(seed).integers(1, 2**30)}\n")
    warmup = ALF_PROJECTOR_WARMUP if problem.ground_state else ALF_WARMUP
    total = max(8, round(seconds * warmup / advance(warmup, 1)))
    if _imbalanced(problem):
        advance(max(1, round(SLOW_WARMUP * total)), 1)
    # A bin of displaced times is slow to write, which should not count against ALF.
    sweeps = -(-total // (BINS // 4 if dynamics else BINS))
    bins = total // sweeps
    cpu = advance(sweeps, bins)

    def table(name):
        return np.array(re.findall(r"[-+.\dE]+", (folder / name).read_text()), float).reshape(bins, -1)

    lattice = problem.model.lattice
    axes = ["SpinZ"] if variant == "alf-su2" else ["SpinZ", "SpinXY"]
    if dynamics:
        # The plain model sums G over the spins, and the other averages it.
        green, *spin = (_alf_in_time(table(f"{name}_tau")) for name in ("Green", axes[0], axes[-1]))
        local = green[0] / (2 if variant == "alf-plain" else 1)
        return Sample(_displaced(local, *(corner / 4 for _, corner in spin)), cpu, sweeps * bins)
    kinetic, potential, density = (table(f"{name}_scal")[:, 1] / lattice.n_sites for name in ("Kin", "Pot", "Part"))
    sign = table("Kin_scal")[:, -1]
    if _doped(problem):
        spin = [_alf_neighbours(table(f"{axis}_eq"), len(lattice.shape)) for axis in axes]
        values = (_over_sign(x, sign) for x in (density, potential / problem.model.U, *spin))
        return Sample(_doped_series(*values), cpu, sweeps * bins, sign.mean())
    if variant == "alf-bilayer":
        # The interaction is −(U/2)(n↑ + n↓ − 2n↑n↓), and 2S^z is the difference of the layers' densities.
        spin, doubles = [_alf_staggered(table("Den_eq"), layers=[1, -1])], potential / problem.model.U + sign / 2
    else:
        spin, doubles = [_alf_staggered(table(f"{axis}_eq")) for axis in axes], potential / problem.model.U
    values = (_over_sign(x, sign) for x in (kinetic, doubles, *spin))
    return Sample(_series(problem, *values), cpu, sweeps * bins, sign.mean())


def _over_sign(signed, sign):
    """A series with the mean of the ratio ⟨O s⟩/⟨s⟩, and to first order with its fluctuations."""
    ratio = signed.mean() / sign.mean()
    return ratio + (signed - ratio * sign) / sign.mean()


def _alf_staggered(rows, layers=(1,)):
    """A row holds the sign, two counts, a background for each orbital, and then each k with its matrix."""
    orbitals, cells = rows[0, 1:3].astype(int)
    points = rows[:, 3 + 2 * orbitals :].reshape(len(rows), cells, -1)
    length = np.linalg.norm(points[0, :, :2], axis=1)
    # The order is at the corner of the zone, or with two sites in a cell at its centre. ALF's spins are ±1.
    sites = [1, -1][: orbitals // len(layers)]
    signs, peak = np.kron(layers, sites), length.argmax() if len(sites) == 1 else length.argmin()
    return points[:, peak, 2::2] @ np.kron(signs, signs) / (4 * len(sites))


def _alf_neighbours(rows, dimensions):
    """The spin correlation on a bond, from rows like those of `_alf_staggered` with one orbital."""
    points = rows[:, 5:].reshape(len(rows), int(rows[0, 2]), -1)
    # This undoes ALF's Fourier transform at a distance of one site, and takes the mean over the bond's directions.
    weights = np.cos(points[0, :, :dimensions]).mean(1)
    return (points[:, :, 2] * weights).mean(1) / 4


def _alf_in_time(rows):
    """The mean over k and the value at the zone's corner, for one orbital. A row also holds the times and Δτ."""
    points = rows[:, 7:].reshape(len(rows), int(rows[0, 2]), -1)
    values = points[:, :, 2:-2:2]
    return values.mean(1), values[:, np.linalg.norm(points[0, :, :2], axis=1).argmax()]


def _dqmc(program, source, folder, problem, seconds, seed, dynamics):
    lattice = problem.model.lattice
    nx, ny = (*lattice.shape, 1)[:2]
    # Its μ is jaxqmc's. In a single row each site is its own neighbour, and a shift of μ takes that hop back out.
    mu = problem.model.mu - 2.0 * (ny == 1)
    settings = {"Nx": nx, "Ny": ny, "mu": mu, "U": problem.model.U, "dt": DTAU, "seed": seed}
    settings |= {"L": round(problem.beta / DTAU), "n_matmul": 10, "period_eqlt": 2}
    settings |= {"period_eqlt": settings["L"], "period_uneqlt": DQMC_PERIOD} if dynamics else {}
    settings |= {"n_sweep_warm": DQMC_WARMUP, "n_sweep_meas": 0}
    generate = f"from dqmc_util.gen_1band_hub import create_batch; create_batch(**{settings!r})"
    _timed([sys.executable, "-c", generate], folder, PYTHONPATH=str(source))

    def advance(sweeps):
        with h5py.File(folder / "sim.h5.params", "r+") as file:
            file["params/n_sweep"][...] += sweeps
        return _timed([program, "sim_0.h5"], folder)

    warmup = advance(0)
    # A file is one bin, so each bin is a launch. A launch that has nothing to do shows what that costs.
    launch = np.median([advance(0) for _ in range(5)])
    total = max(80, round(seconds * DQMC_WARMUP / (warmup - launch)))
    sweeps = max(10, total // BINS)
    cpu, totals = 0.0, []
    # Warm-up makes no displaced measurements, so its sweeps are quicker than these.
    while len(totals) < total // sweeps and (cpu < seconds or len(totals) < 8):
        cpu += advance(sweeps) - launch
        with h5py.File(folder / "sim_0.h5") as file:
            totals.append({name: x[()] for name, x in file["meas_uneqlt" if dynamics else "meas_eqlt"].items()})
    sums = {name: np.diff([x[name] for x in totals], axis=0, prepend=0) for name in totals[0]}
    signed = {name: x.reshape(len(x), -1) / sums["n_sample"][:, None] for name, x in sums.items()}
    neighbours = [1, nx - 1] + [nx, -nx] * (ny > 1)
    if _doped(problem):
        sign, spin = signed["sign"][:, 0], [signed[name][:, neighbours].mean(1) for name in ("zz", "xx")]
        values = (_over_sign(x, sign) for x in (signed["density"][:, 0], signed["double_occ"][:, 0], *spin))
        return Sample(_doped_series(*values), cpu, sweeps * len(totals), sign.mean())
    means = {name: x / signed["sign"] for name, x in signed.items()}
    parity = lattice.parity.reshape(nx, ny).T.ravel()
    if dynamics:
        green, zz, xx = (means[name].reshape(len(totals), -1, len(parity)) for name in ("gt0", "zz", "xx"))
        return Sample(_displaced(green[..., 0], zz @ parity, xx @ parity), cpu, sweeps * len(totals))
    kinetic = 2 * means["g00"][:, neighbours].sum(1)
    series = _series(problem, kinetic, means["double_occ"][:, 0], means["zz"] @ parity, means["xx"] @ parity)
    return Sample(series, cpu, sweeps * len(totals))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_flags(parser)
    parser.add_argument("--case", choices=PROBLEMS, required=True)
    parser.add_argument("--variant", action="append", help="may be repeated (default: all)")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    peers = from_flags(arguments)
    if not peers.variants(arguments.case):
        parser.error("no peer was given that can run this case")
    for variant in arguments.variant or peers.variants(arguments.case):
        series, cpu, sweeps, sign = peers.run(variant, arguments.case, arguments.seconds, arguments.seed)
        print(f"{variant}: {sweeps} sweeps in {cpu:.1f} CPU seconds, with a mean sign of {sign:.3f}")
        for name, values in series.items():
            blocks = [block.mean() for block in np.array_split(values, min(32, len(values)))]
            error = np.std(blocks, ddof=1) / np.sqrt(len(blocks))
            print(f"  {name:18}{values.mean():9.5f} ± {error:.5f}   cost {error**2 * cpu:.1e}", flush=True)


if __name__ == "__main__":
    main()
