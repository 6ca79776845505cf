"""LCT-AUX against determinants, inverses and traces written out in full."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import Dense, many_body, random_model, trial_orbitals
from cells import random_cell
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import jaxqmc
from jaxqmc.lctaux import linalg, measurement, neighbours, propagation, proposals, updates, wick
from jaxqmc.lctaux.method import METHOD
from jaxqmc.lctaux.schedule import axes, cycle, schedules
from jaxqmc.lctaux.types import Slots
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.samples import Sample, control

CAPACITY = 12
seeds, shifts = st.integers(0, 2**31), st.sampled_from([-0.249, -0.2, -0.05, 0.1, 2.0])
extend, green = jax.jit(propagation.extend), jax.jit(propagation.green)
propose, update = jax.jit(proposals.propose), jax.jit(updates.update)
near_of, measure = jax.jit(neighbours.neighbours), jax.jit(measurement.measure)


def rebuild(params, tables):
    """The product over all times, from the end down, and A at τ = 0 for the configuration and its mirror image."""
    product = params.boundary
    for window in reversed(range(int(params.windows))):
        slots = Slots(tables.site[window], params.width - tables.time[window], tables.field[window])
        product = extend(params, product, proposals.in_order(slots, slots.field > 0))
    return product, green(params, params.boundary, product), green(params, product, params.boundary)


@pytest.fixture(autouse=True, scope="module")
def strict(quick_compilation):
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


class Case:
    """A random configuration, and a proposal for its first window."""

    def __init__(self, seed, shift, sizes, ground_state=False, U=3.0, **overrides):
        generator = np.random.default_rng(seed)
        self.model = model = random_model(generator, sizes, U)
        problem = Problem(model, projection=1.6) if ground_state else Problem(model, beta=1.6)
        windows, n = 8 if ground_state else 2, sum(sizes)
        width, gamma = 1.6 / windows, shift * abs(U)
        settings = METHOD.settings(problem, {"gamma": gamma, "windows": windows, "proposals": 3 / (n * width)})
        small = {"capacity": CAPACITY, "block": 4, "measured_slots": 8, "max_windows": 8, "short_chains": False}
        settings = replace(settings, **small | overrides)
        self.params = params = METHOD.prepare(problem, settings, {})
        self.dense, self.trial = Dense(problem, gamma), trial_orbitals(model) if ground_state else None
        site, time = generator.integers(n, size=(8, CAPACITY)), generator.random((8, CAPACITY)) * width
        counts = np.r_[generator.integers(6), np.arange(1, 8) < min(windows, 3)]
        field = generator.integers(1, 3, (8, CAPACITY)) * (np.arange(CAPACITY) < counts[:, None])
        tables = Slots(jnp.int32(site), jnp.asarray(time), jnp.int32(field))
        self.rest = [(site[w, 0], w * width + time[w, 0], field[w, 0]) for w in range(1, windows)]
        _, self.green, self.mirrored = rebuild(params, tables)
        uniform = jnp.array(np.r_[0.9 * generator.random(), generator.random(3 * CAPACITY)])
        self.proposal = propose(params, uniform, Slots(*(table[0] for table in tables)), jnp.array(True))
        self.fields = np.array(self.proposal.slots.field)[: self.proposal.used]
        self.modes = block_diag(*np.asarray(params.modes))

    def vertices(self, fields):
        return [*zip(*map(np.asarray, self.proposal.slots[:2]), fields, strict=False), *self.rest]

    def weight(self, fields):
        """In the space of slots, where each empty one counts with the density of proposals."""
        empty = np.count_nonzero(np.asarray(fields) == 0)
        return self.dense.weight(self.vertices(fields), self.trial) * float(self.params.vertex.prior[0]) ** empty

    def exact_green(self, fields, time=0.0):
        return self.dense.green(self.vertices(fields), time, self.trial)

    def assert_is(self, matrix, green):
        expected = self.dense.antisymmetric(green)
        np.testing.assert_allclose(self.modes @ matrix @ self.modes.T, expected, atol=1e-6 * abs(expected).max())

    def changes(self, fields):
        """The configurations with a vertex more or fewer among the probed slots."""
        for slot, old in enumerate(fields[: self.params.layout.measured_slots]):
            for option, new in enumerate([0] if old else [1, 2]):
                yield slot, option, np.r_[fields[:slot], new, fields[slot + 1 :]]


SHAPES = [((3, 2), False), ((3, 3), True)]


@pytest.mark.parametrize(("sizes", "ground_state"), SHAPES)
@given(seed=seeds, shift=shifts)
def test_green_function_is_the_inverse(seed, shift, sizes, ground_state):
    case = Case(seed, shift, sizes, ground_state)
    case.assert_is(np.asarray(case.green), case.exact_green(case.fields))
    case.assert_is(np.asarray(case.mirrored), case.exact_green(case.fields).T)


@pytest.mark.parametrize(("sizes", "ground_state"), SHAPES)
@given(seed=seeds, shift=shifts)
def test_update_decides_by_determinants_and_carries_the_green_function(seed, shift, sizes, ground_state):
    case = Case(seed, shift, sizes, ground_state)
    outcome = update(case.params, case.green, case.proposal, case.proposal.used + 1)
    fields, width, kinetic, before = case.fields.copy(), float(case.params.width), 0.0, 0.0
    martingales, prior = np.zeros(2), np.asarray(case.params.vertex.prior)

    def kinetic_up_to(time):
        return -np.sum(case.dense.hopping * case.exact_green(fields, (before + time) / 2)) * (time - before)

    for slot, time in enumerate(np.asarray(case.proposal.slots.time)[: len(fields)]):
        kinetic, before = kinetic + kinetic_up_to(time), time
        options = (fields[slot] + np.arange(3)) % 3
        weights = np.array([case.weight(np.r_[fields[:slot], new, fields[slot + 1 :]]) for new in options])
        share = weights / weights.sum()
        chances = np.minimum(share[1:] / (1 - share[0]), share[1:] / (1 - share[1:]))
        fields[slot] = options[(np.searchsorted(np.cumsum(chances), case.proposal.uniform[slot]) + 1) % 3]
        determinants = weights / prior[options]
        functions = np.stack([options > 0, np.log(determinants / determinants[0] + updates._SOFTENING)])
        functions[1, 0] = 0
        martingales += functions @ ((options == fields[slot]) - np.r_[1 - chances.sum(), chances])
    assert outcome.martingales == pytest.approx(martingales, abs=1e-5)
    np.testing.assert_array_equal(outcome.field, np.pad(fields, (0, CAPACITY - len(fields))))
    at_end, site = case.dense.antisymmetric(case.exact_green(fields, width)), case.proposal.slots.site[len(fields)]
    assert outcome.local[len(fields)] == pytest.approx(at_end[site, site + case.dense.n], abs=1e-6 * abs(at_end).max())
    assert outcome.kinetic.sum() == pytest.approx((kinetic + kinetic_up_to(width)) / width, rel=1e-5, abs=1e-6)


@given(seed=seeds, shift=shifts, a=st.integers(1, 5), b=st.integers(1, 5), order=st.integers(0, 7))
def test_weights_are_never_negative(seed, shift, a, b, order):
    generator = np.random.default_rng(seed)
    model = random_model(generator, (a, b), 3.0)
    dense = Dense(Problem(model, beta=1.0), 3 * shift)
    vertices = [(generator.integers(a + b), generator.random(), generator.integers(1, 3)) for _ in range(order)]
    assert dense.weight(vertices) > 0
    if a == b:
        assert dense.weight(vertices, trial_orbitals(model)) >= -1e-12


@pytest.mark.parametrize(
    "model",
    [
        jaxqmc.Hubbard(jaxqmc.chain(8), 4, t_down=0.15),
        jaxqmc.Hubbard(jaxqmc.square(4), 4, t_down=0),
        jaxqmc.Hubbard(jaxqmc.honeycomb(3), 4, t_down=-0.5),
    ],
    ids=repr,
)
def test_a_degenerate_trial_state_is_a_free_ground_state_without_a_sign_problem(model):
    trial, dense = trial_orbitals(model), Dense(Problem(model, projection=1.0), -0.9)
    np.testing.assert_allclose(trial.T @ trial, np.eye(dense.n), atol=1e-12)
    np.testing.assert_allclose(trial.T @ dense.metric @ trial, 0, atol=1e-12)
    lowest = np.linalg.eigvalsh(dense.hopping)[: dense.n].sum()
    assert np.trace(trial.T @ dense.hopping @ trial) == pytest.approx(lowest)


@given(
    seed=seeds, shift=shifts, orbitals=st.integers(1, 3), boundary=st.sampled_from(["periodic", "antiperiodic", "open"])
)
def test_weights_are_never_negative_on_random_cells(seed, shift, orbitals, boundary):
    generator = np.random.default_rng(seed)
    model = jaxqmc.Hubbard(jaxqmc.lattice(random_cell(seed, orbitals, 1), 4, boundary), 3.0)
    vertices = [
        (generator.integers(4 * orbitals), generator.random(), generator.integers(1, 3)) for _ in range(seed % 7)
    ]
    assert Dense(Problem(model, beta=1.0), 3 * shift).weight(vertices) > 0


@pytest.mark.parametrize(
    "model",
    [
        jaxqmc.Hubbard(jaxqmc.square(4), 4, t_down=0.15),
        jaxqmc.Hubbard(jaxqmc.honeycomb(3), 4, t_down=0),
        # No disorder of its bonds lifts the zero modes of two stars.
        jaxqmc.Hubbard(jaxqmc.graph([(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)]), 4),
    ],
    ids=repr,
)
def test_the_trial_state_does_not_depend_on_how_degenerate_levels_come_out(model, monkeypatch):
    first, svd, generator = trial_orbitals(model), np.linalg.svd, np.random.default_rng(1)

    def rotated_svd(matrix):
        left, right = (np.linalg.qr(generator.normal(size=matrix.shape))[0] for _ in range(2))
        u, values, vt = svd(left @ matrix @ right)
        return left.T @ u, values, vt @ right.T

    monkeypatch.setattr(np.linalg, "svd", rotated_svd)
    second = trial_orbitals(model)
    assert not np.allclose(first, second)
    np.testing.assert_allclose(first @ first.T, second @ second.T, atol=1e-7)


def test_the_disorder_of_the_trial_state_is_that_of_stored_runs():
    """NumPy does not promise to keep the stream of its generator."""
    np.testing.assert_allclose(
        np.random.default_rng(0).standard_normal(1000)[::333],
        [0.125730221093, -0.229932481603, -0.145078169493, -0.229971155481],
        rtol=1e-9,
    )


def test_products_stay_accurate_at_beta_100():
    """Each vertex is followed at once by its inverse, so the Green's function is the free one."""
    generator = np.random.default_rng(0)
    model = jaxqmc.Hubbard(jaxqmc.square(4), 4, t_down=0.15)
    params = jaxqmc.lctaux.prepare(model, beta=100).sampler
    shape = (params.layout.max_windows, params.capacity // 2)
    site, time = generator.integers(16, size=shape), generator.random(shape) * float(params.width)
    field = np.tile([1, 2], shape) * (np.arange(params.capacity) < 40)
    product, matrix, _ = rebuild(params, Slots(jnp.int32(site).repeat(2, 1), jnp.repeat(time, 2, 1), jnp.int32(field)))
    np.testing.assert_allclose(product @ product.T, np.eye(32), atol=1e-9)
    dense, modes = Dense(Problem(model, beta=100), -0.9), block_diag(*np.asarray(params.modes))
    levels, vectors = np.linalg.eigh(dense.hopping)
    free = vectors * (1 + np.tanh(50 * levels)) / 2 @ vectors.T
    np.testing.assert_allclose(modes @ np.asarray(matrix) @ modes.T, dense.antisymmetric(free), atol=1e-8)


def exact_neighbours(case, choice=0):
    """(slot, option, fields, weight) of each measured configuration, from the definition of the weight."""

    def preference(target, source):
        more = np.count_nonzero(source) - np.count_nonzero(target)
        return {-1: neighbours._FROM_FEWER[choice], 0: neighbours._FROM_ITSELF[choice], 1: 1}[more]

    for slot, option, target in [(None, None, case.fields), *case.changes(case.fields)]:
        sources = [target, *(fields for _, _, fields in case.changes(target))]
        total = sum(preference(target, source) * case.weight(source) for source in sources)
        yield slot, option, target, preference(target, case.fields) * case.weight(target) / total


@pytest.mark.parametrize(("sizes", "ground_state"), SHAPES)
@pytest.mark.parametrize(("seed", "shift", "measured_slots"), [(1, -0.24, 8), (2, -0.1, 8), (3, 0.3, 8), (1, -0.24, 3)])
def test_neighbours_have_the_right_weights_and_green_functions(seed, shift, measured_slots, sizes, ground_state):
    case = Case(seed, shift, sizes, ground_state, measured_slots=measured_slots)
    near = jax.tree.map(np.asarray, near_of(case.params, case.green, case.proposal))
    (_, _, _, stay), *changed = exact_neighbours(case)
    assert near.stay == pytest.approx(stay)
    assert np.count_nonzero(near.moments[0]) == len(changed) > 0
    for slot, option, fields, weight in changed:
        w, first, second = near.moments[:, option, slot]
        assert (w, second) == pytest.approx((weight, first**2 / w))
        x, y = near.rows[:, slot]
        case.assert_is(case.green - first / w * (np.outer(x, y) - np.outer(y, x)), case.exact_green(fields))


@pytest.mark.parametrize("U", [3.0, -3.0])
@pytest.mark.parametrize(("seed", "shift"), [(4, -0.24), (5, 0.3)])
def test_measurement_is_the_weighted_many_body_trace(seed, shift, U):
    case = Case(seed, shift, (2, 1), U=U, distribution=True)
    measured = measure(case.params, jnp.array(0.3), case.green, case.proposal)
    parts = [
        (
            np.count_nonzero(fields) - np.count_nonzero(case.fields),
            weight,
            many_body(case.model, case.exact_green(fields), 1.6),
        )
        for _, _, fields, weight in exact_neighbours(case)
    ]
    names, sites = measurement.scalar_names(case.params), np.asarray(case.params.geometry.position)
    matrices = wick.by_pair(case.params, measured.channels, measured.hops, measured.terms[0].sum())
    values = dict(zip(names, measurement.scalars(case.params, measured), strict=True)) | {
        n: x[np.ix_(sites, sites)] for n, x in matrices.items()
    }
    for name, value in values.items():
        np.testing.assert_allclose(value, sum(w * exact[name] for _, w, exact in parts), atol=1e-7, err_msg=name)
    by_order = [[sum(w * exact[n] for step, w, exact in parts if step == k) for k in (-1, 0, 1)] for n in names]
    resolved = names.index("s_af_x")
    np.testing.assert_allclose(measured.terms[:resolved], by_order[:resolved], atol=1e-7)

    # The terms that come from one drawn neighbour are right on average over the draw.
    draws = [measure(case.params, u, case.green, case.proposal).terms[resolved:] for u in (jnp.arange(400) + 0.5) / 400]
    np.testing.assert_allclose(np.mean(draws, axis=0), by_order[resolved:], atol=np.abs(draws).max() * len(parts) / 400)

    expected = sum(w * exact["distribution"] for _, w, exact in parts)
    np.testing.assert_allclose(measured.extras[Sample("magnetisation_distribution")], expected, atol=1e-7)

    second, fourth = ("s_af_z", "m4") if U > 0 else ("s_cdw", "m4_cdw")
    trials = {"balance": (1, "weight", 1), "second_moment": (2, second, 1), "fourth_moment": (2, fourth, 3**2)}
    for key, (choice, name, scale) in trials.items():
        weights = [weight for *_, weight in exact_neighbours(case, choice)]
        expected = sum((other - w) * exact[name] for other, (_, w, exact) in zip(weights, parts, strict=True))
        assert abs(expected) > 1e-5 and measured.extras[control(key)] == pytest.approx(scale * expected, abs=1e-7)


@given(seed=seeds)
def test_solve_pivots(seed):
    generator = np.random.default_rng(seed)
    matrix, right = np.eye(17)[generator.permutation(17)] + 0.1 * generator.normal(size=(17, 17)), np.eye(17)
    np.testing.assert_allclose(matrix @ jax.jit(linalg.solve)(matrix, right), right, atol=1e-9)


@given(seed=seeds, shift=shifts)
def test_a_pure_states_moments_follow_from_one_block(seed, shift):
    case = Case(seed, shift, (3, 3), ground_state=True)
    # The neighbours' M₄ is a difference of terms of order A⁴. A chain reaches |A| > s with a chance of order 1/s³.
    assume(np.abs(case.green).max() < 300)
    measured = measure(case.params, jnp.array(0.3), case.green, case.proposal)
    expected = 0
    for _, _, fields, weight in exact_neighbours(case):
        square = np.linalg.matrix_power(case.dense.antisymmetric(case.exact_green(fields)), 2)
        second, fourth = (12 - np.trace(square)) / 16, -(24 - 8 * np.trace(square) + 6 * np.sum(square**2)) / 256
        expected += weight * np.array([second / 6, (fourth + 3 * second**2) / 6**4])
    names = measurement.scalar_names(case.params)
    np.testing.assert_allclose([measured.terms[names.index(x)].sum() for x in ("s_af_z", "m4")], expected, rtol=1e-5)


@given(quarter=st.integers(2, 12), n_sites=st.integers(2, 1000), warming=st.booleans())
def test_any_three_sweeps_of_the_projector_visit_every_window(quarter, n_sites, warming):
    """Visiting the ends half as often raises the variance of s_af_z on 72 sites by half, and saves 7% of the time."""
    every = axes(4 * quarter, True)
    total = sum(x.windows for x in every)
    plan, kinds = schedules(every, total, True), cycle(True, n_sites, warming)
    for first in range(len(kinds)):
        visited = {
            row for kind in (kinds * 3)[first : first + 3] for row in plan["window"][kind, : plan["length"][kind]]
        }
        assert visited == set(range(total))


@given(quarter=st.integers(2, 12), ground_state=st.booleans(), worm=st.booleans())
def test_every_visit_finds_the_products_that_it_needs(quarter, ground_state, worm):
    """Each stored product is followed as (axis, side, boundary), through a rebuild and two cycles of sweeps."""
    every = axes(4 * quarter, ground_state, worm)
    plan = schedules(every, sum(x.windows for x in every), ground_state)
    held = {x.first_product: (x, "start", 0) for x in every}
    held |= {x.first_product + x.windows + 1: (x, "end", x.windows) for x in every}
    kinds, visited = list(range(len(plan["live"]) - 1)), set()
    for kind in [-1, *kinds, *kinds]:
        columns = (plan[name][kind, : plan["length"][kind]] for name in ("window", "upward", "product", "measured"))
        for row, upward, far, measured in zip(*columns, strict=True):
            axis = max((x for x in every if x.first_window <= row), key=lambda x: x.first_window)
            start, step = row - axis.first_window + (not upward), 1 if upward else -1
            behind, ahead = ("start", "end")[::step]
            assert held[far - step] == (axis, behind, start) and (kind < 0 or held[far] == (axis, ahead, start))
            assert not (measured and ground_state) or (axis == every[0] and abs(start / axis.windows - 0.5) <= 1 / 8)
            held[far] = axis, behind, start + step
            visited |= {row} if kind >= 0 else set()
    assert visited == set(range(sum(x.windows for x in every)))
    for name in ("measured", "central", "overall"):
        np.testing.assert_allclose(plan[name].sum(1), plan["live"])
