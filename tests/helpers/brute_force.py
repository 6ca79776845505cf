"""LCT-AUX written out with dense matrices, and the many-body operator that a configuration stands for."""

from functools import reduce

import numpy as np
from scipy.linalg import block_diag, expm

import jaxqmc
from jaxqmc.lctaux.basis import eigenbasis


class Dense:
    """Orbitals are ordered ↑ then ↓. A configuration is a list of (site, time, field)."""

    def __init__(self, problem, gamma):
        self.problem, self.gamma = problem, gamma
        self.n = problem.model.lattice.n_sites
        self.hopping = block_diag(*problem.model.hopping_matrices())
        parity = problem.model.lattice.parity
        self.metric = np.diag(np.r_[parity, -parity])

    def vertex(self, site, field):
        """The paper's X: 1 + U/2Γ on the diagonal."""
        diagonal = 1 + abs(self.problem.model.U) / (2 * self.gamma)
        flip = np.sign(diagonal) * np.sqrt(diagonal**2 - 1) * (1 if field == 1 else -1)
        matrix, pair = np.eye(2 * self.n), [site, site + self.n]
        matrix[np.ix_(pair, pair)] = [[diagonal, flip], [flip, diagonal]]
        return matrix

    def product(self, vertices, start, end):
        matrix, now = np.eye(2 * self.n), start
        for site, time, field in sorted(vertices, key=lambda vertex: vertex[1]):
            if field and start <= time < end:
                matrix, now = self.vertex(site, field) @ expm((now - time) * self.hopping) @ matrix, time
        return expm((now - end) * self.hopping) @ matrix

    def weight(self, vertices, trial=None):
        """(Γ/2)^k det(1 + M), or with the trial state P, (Γ/2)^k det(PᵀMP)."""
        whole = self.product(vertices, 0, self.problem.time)
        matrix = np.eye(2 * self.n) + whole if trial is None else trial.T @ whole @ trial
        return (self.gamma / 2) ** sum(field > 0 for _, _, field in vertices) * np.linalg.det(matrix)

    def green(self, vertices, time, trial=None):
        right, left = self.product(vertices, 0, time), self.product(vertices, time, self.problem.time)
        if trial is None:
            return np.linalg.inv(np.eye(2 * self.n) + right @ left)
        return np.eye(2 * self.n) - right @ trial @ np.linalg.solve(trial.T @ left @ right @ trial, trial.T @ left)

    def antisymmetric(self, green):
        return (2 * green - np.eye(2 * self.n)) @ self.metric


def annihilators(count):
    """Jordan-Wigner matrices."""
    lower, sign = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    return [reduce(np.kron, [sign] * a + [lower] + [np.eye(2)] * (count - a - 1)) for a in range(count)]


def second_quantised(single):
    """The many-body operator with this single-particle matrix, from its minors."""
    count = len(single)
    filled = [[a for a in range(count) if state >> (count - 1 - a) & 1] for state in range(2**count)]
    return np.array([[np.linalg.det(single[np.ix_(i, j)]) if len(i) == len(j) else 0 for j in filled] for i in filled])


def gaussian(green):
    """The many-body operator of unit trace with ⟨c_a c†_b⟩ = G_ab, that of B = G⁻¹ − 1."""
    operator = second_quantised(np.linalg.inv(green) - np.eye(len(green)))
    return operator / np.trace(operator)


def sampled_annihilators(model):
    """Those of ↑ and of ↓. For U < 0 they act on the states of the model after c↓ → η c↓†."""
    n, c = model.lattice.n_sites, annihilators(2 * model.lattice.n_sites)
    return c[:n], [model.lattice.parity[i] * c[n + i].T for i in range(n)] if model.U < 0 else c[n:]


def one_body(matrix, c):
    """Σ c†_a M_ab c_b, given the annihilators of all orbitals."""
    flat = np.reshape(matrix, (len(c), -1))
    return sum(flat[a, b] * c[a].T @ c[b] for a, b in np.ndindex(flat.shape))


def random_operator(generator, n_sites):
    """A Hermitian matrix with the shape (2, N, 2, N), with no symmetry."""
    matrix = generator.normal(size=(2 * n_sites, 2 * n_sites, 2)) @ [1, 1j]
    return (matrix + matrix.conj().T).reshape(2, n_sites, 2, -1) / (2 * n_sites)


def cut(dense, vertices, origin, lag, trial=None):
    """The many-body operators R and S for which ⟨A(origin + lag) B(origin)⟩ = tr(R A S B) in one configuration."""
    n, end = dense.n, dense.problem.time
    closing = np.eye(2 * n) if trial is None else trial @ trial.T
    around = dense.product(vertices, 0, origin) @ closing @ dense.product(vertices, origin + lag, end)
    around, between = second_quantised(around), second_quantised(dense.product(vertices, origin, origin + lag))
    if trial is not None:
        around *= np.array([state.bit_count() == n for state in range(4**n)])
    # Where the weight nearly vanishes, the explicit trace loses twice as many digits as the determinant that equals it.
    trace = dense.weight(vertices, trial) / (dense.gamma / 2) ** len(vertices)
    return around / trace, between


def displaced(dense, vertices, origin, lag, trial=None):
    """⟨A_i(origin + lag) B_j(origin)⟩ in one configuration, by an explicit trace. S^y stands for S^x."""
    (around, between), (up, down) = cut(dense, vertices, origin, lag, trial), sampled_annihilators(dense.problem.model)

    def pairs(later):
        """⟨A_i(τ) A_j†⟩"""
        carried = [around @ a @ between for a in later]
        return np.array([[np.sum(a * b) for b in later] for a in carried])

    spins = list(zip(up, down, strict=True))
    return {
        "szsz_tau": pairs([(u.T @ u - d.T @ d) / 2 for u, d in spins]),
        "sxsx_tau": pairs([(u.T @ d - d.T @ u) / 2 for u, d in spins]),
        "density_correlation_tau": pairs([u.T @ u + d.T @ d - np.eye(len(u)) for u, d in spins]),
        "pair_correlation_tau": pairs([d @ u - u.T @ d.T for u, d in spins]),
        "green_up_tau": pairs(up),
        "green_down_tau": pairs(down),
    }


def many_body(model, green, beta):
    """Every observable by an explicit trace. For U < 0, `green` belongs to the model after c↓ → η c↓†."""
    n, parity = model.lattice.n_sites, model.lattice.parity
    density, (up, down) = gaussian(green), sampled_annihilators(model)

    def mean(operator):
        return np.sum(density.T * operator)

    def pairs(left, right):
        return np.array([[mean(a @ b) for b in right] for a in left])

    sz = [(u.T @ u - d.T @ d) / 2 for u, d in zip(up, down, strict=True)]
    sx = [(u.T @ d + d.T @ u) / 2 for u, d in zip(up, down, strict=True)]
    sy = [(u.T @ d - d.T @ u) / 2 for u, d in zip(up, down, strict=True)]
    order = np.diag(sum(eta * s for eta, s in zip(parity, sz, strict=True)))
    greens = [pairs(spin, [a.T for a in spin]) for spin in (up, down)]
    values = {"szsz": pairs(sz, sz), "sxsx": (pairs(sx, sx) - pairs(sy, sy)) / 2}
    for name, matrix, hopping in zip(("up", "down"), greens, model.hopping_matrices(), strict=True):
        values |= {f"green_{name}": (matrix + matrix.T) / 2, f"kinetic_{name}": -np.sum(hopping * matrix) / n}
    for axis in "zx":
        matrix = values[f"s{axis}s{axis}"]
        values[f"s_af_{axis}"] = parity @ matrix @ parity / n
        values[f"s{axis}s{axis}_nn"] = matrix[tuple(model.lattice.bonds.T)].mean()
    charge = [u.T @ u + d.T @ d - np.eye(len(u)) for u, d in zip(up, down, strict=True)]
    lower = [d @ u for u, d in zip(up, down, strict=True)]
    hopping = pairs([x.T for x in lower], lower) + pairs(lower, [x.T for x in lower])
    doublons = [mean(u.T @ u @ d.T @ d) for u, d in zip(up, down, strict=True)]
    wave = np.diag(sum(eta * x for eta, x in zip(parity, charge, strict=True)))
    return values | {
        "weight": 1.0,
        "double_occupancy": np.mean(doublons),
        "interacting_double_occupancy": np.average(doublons, weights=model.lattice.interaction),
        "density_correlation": pairs(charge, charge),
        "pair_correlation": hopping,
        "s_pair": hopping.sum() / n,
        "s_cdw": np.diag(density) @ wave**2 / n,
        "m4_cdw": np.diag(density) @ (wave / n) ** 4,
        "compressibility": beta * pairs(charge, charge).sum() / n,
        "chi_uniform_z": beta * values["szsz"].sum() / n,
        "m4": np.diag(density) @ (order / n) ** 4,
        "distribution": np.bincount(np.rint(2 * order + n).astype(int), np.diag(density), 2 * n + 1),
    }


def random_model(generator, sizes, U):
    """A random connected bipartite graph, with hoppings of either sign on each bond and spin."""
    a, b = sizes
    bonds = [(i, a + j) for i in range(a) for j in range(b) if i * j == 0 or generator.random() < 0.6]
    return jaxqmc.Hubbard(jaxqmc.graph(bonds), U, *generator.normal(size=(2, len(bonds))))


def trial_orbitals(model):
    basis = eigenbasis(model)
    modes = basis.modes.reshape(2, model.lattice.n_sites, 2, -1)
    plus, minus = (
        np.vstack([np.hstack([m * (s == t) for t in range(2)]) for s, m in enumerate(half)])
        for half in (modes[:, :, 0] + modes[:, :, 1], modes[:, :, 0] - modes[:, :, 1])
    )
    return (plus @ basis.trial + minus) / 2
