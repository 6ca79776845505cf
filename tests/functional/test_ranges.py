"""Parameters that are moved inside JAX are those that the host would have built at that point."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import DATA

import jaxqmc
from jaxqmc import Hubbard, InputError, chain, ctint, lctaux
from jaxqmc.sampling.points import checked_at, point_of

pytestmark = pytest.mark.usefixtures("x64")
quick = settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])

CELL = Hubbard(jaxqmc.lattice(DATA / "lattices" / "anderson.toml", 2, "open"), 1.0)
BONDS = Hubbard(chain(4, "antiperiodic"), 1.0, t_up=[1, -2, 1, 0.5])
VARY = {"U": (0, 8), "t_down": (0, 1.5), "beta": (0.5, 6)}
POINTS = st.fixed_dictionaries(
    {name: st.sampled_from(ends) | st.floats(ends[0] + 0.01, ends[1]) for name, ends in VARY.items()}
)


def built_on_the_host(params, point):
    family = params.family
    problem = checked_at(family.reference, point_of(family.reference) | point)
    fixed = {"windows": family.settings.windows} if "windows" in vars(family.settings) else {}
    own = family.method.settings(problem, fixed | family.fixed)
    assert own.capacity <= family.settings.capacity
    return family.method.prepare(problem, replace(own, capacity=family.settings.capacity), {})


@pytest.mark.parametrize("model", [CELL, BONDS])
@quick
@given(point=POINTS)
def test_lctaux_is_moved_to_the_point(model, point):
    params = lctaux.prepare(model, vary=VARY)
    moved, built = lctaux.with_parameters(params, **point).sampler, built_on_the_host(params, point)
    for name in ("energies", "width", "interaction", "shift", "vertex", "proposal_cdf", "proposal_mean"):
        pair = (jax.tree.leaves(getattr(x, name)) for x in (moved, built))
        for ours, theirs in zip(*pair, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("model", [CELL, BONDS])
@quick
@given(point=POINTS, sign=st.sampled_from([1, -1]))
def test_ctint_is_moved_to_the_point(model, point, sign):
    params, point = ctint.prepare(model, vary=VARY | {"U": (-8, 8)}), point | {"U": sign * point["U"]}
    moved, built = ctint.with_parameters(params, **point).sampler, built_on_the_host(params, point)
    for name in ("beta", "U", "coupling", "regulator", "delta_tau", "hopping", "equal_time"):
        np.testing.assert_allclose(getattr(moved, name), getattr(built, name), atol=1e-10, err_msg=name)
    stride = moved.table.shape[1] // built.table.shape[1]
    np.testing.assert_allclose(moved.table[:, ::stride, :, 0], built.table[..., 0], atol=1e-10)


def hopping(variants):
    return np.einsum("...im,...m,...jm->...ij", variants.modes, variants.energies, variants.modes)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_variants_keep_their_steps(sign):
    point = {"U": sign * 3.0, "t_down": 0.01, "beta": 6.0}
    params = lctaux.prepare(CELL, vary=VARY | {"U": sorted((0, sign * 8))}, derivatives=True)
    moved, built = (
        x.variations.variants
        for x in (lctaux.with_parameters(params, **point).sampler, built_on_the_host(params, point))
    )
    for name in ("step", "interaction", "shift", "couplings"):
        np.testing.assert_allclose(getattr(moved, name)[:, :3], getattr(built, name)[:, :3], rtol=1e-9, err_msg=name)
    np.testing.assert_allclose(hopping(moved)[:, :3], hopping(built)[:, :3], atol=1e-12)
    # A parameter of the lattice keeps the step that it has at the largest hopping.
    slopes = [(hopping(x)[0, 3:] - hopping(x)[1, 3:]) / x.step[0, 3:, None, None, None] for x in (moved, built)]
    assert np.abs(slopes[1]).max() > 1
    np.testing.assert_allclose(*slopes, atol=1e-8)


@pytest.mark.parametrize("sampler", [lctaux, ctint])
def test_moved_parameters_stack_and_equal_ranges_share_a_compilation(sampler):
    first, second = (sampler.prepare(CELL, beta=2, vary={"U": (1, 4)}) for _ in range(2))
    stacked = jax.tree.map(lambda *x: np.stack(x), first, sampler.with_parameters(second, U=4))
    assert stacked.point["U"].tolist() == [1, 4]
    assert jax.tree.structure(first) != jax.tree.structure(sampler.prepare(CELL, beta=2, vary={"U": (0.5, 4)}))


@pytest.mark.parametrize("sampler", [lctaux, ctint])
def test_what_cannot_be_moved_is_refused(sampler):
    params = sampler.prepare(CELL, beta=2, vary={"U": (1, 4)})
    for attempt, message in (
        (lambda: sampler.with_parameters(params, U=5), "outside its range from 1 to 4"),
        (lambda: sampler.with_parameters(params, beta=1), "add it to vary"),
        (lambda: sampler.with_parameters(sampler.prepare(CELL, beta=2), U=1), "give prepare the ranges"),
        (lambda: jax.grad(lambda U: sampler.with_parameters(params, U=U).point["U"])(2.0), "jaxqmc.expectation"),
        (lambda: sampler.prepare(CELL, beta=2, vary={"U": (1, 4)}, dynamics=True), "dynamics"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()


def test_lctaux_keeps_to_one_sign():
    with pytest.raises(InputError, match="one sign"):
        lctaux.prepare(CELL, beta=2, vary={"U": (-1, 4)})
