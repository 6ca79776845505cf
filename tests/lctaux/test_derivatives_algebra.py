"""What the derivatives rest on, against determinants and sums written out in full."""

import jax
import numpy as np
import pytest
from brute_force import Dense
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc.derivatives import slopes
from jaxqmc.derivatives.labels import label, split
from jaxqmc.derivatives.slopes import MEASURING_POINTS
from jaxqmc.lctaux import linalg, propagation
from jaxqmc.lctaux.derivatives.differences import varied
from jaxqmc.lctaux.derivatives.types import Variant
from jaxqmc.lctaux.method import METHOD
from jaxqmc.lctaux.types import Slots
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.derived import beside_peak, derive

extend = jax.jit(propagation.extend_with_weight)
names = st.from_regex(r"[A-Za-z_]\w{0,6}", fullmatch=True)


def prepared(problem, **options):
    settings = METHOD.settings(problem, {"derivatives": True} | options)
    return METHOD.prepare(problem, settings, {}), settings


@given(names, names)
def test_a_label_splits_into_what_made_it(name, parameter):
    assert split(label(name, parameter)) == (name, parameter) and split(name) is None


@pytest.mark.parametrize("seed", range(4))
def test_the_weight_is_the_determinant(seed, x64):
    generator = np.random.default_rng(seed)
    problem = Problem(jaxqmc.Hubbard(jaxqmc.chain(4), 3.0, *generator.normal(size=(2, 4))), beta=1.5)
    params, settings = prepared(problem, windows=3)
    product, total, vertices = params.boundary, 0.0, []
    for window in range(3):
        site, time = generator.integers(4, size=8), np.sort(generator.random(8)) / 2
        field = generator.integers(1, 3, 8) * (np.arange(8) < 3)
        product, term = extend(params, product, Slots(*jax.device_put((site, time, field))))
        total, vertices = total + term, vertices + list(zip(site, time + window / 2, field, strict=True))
    weight = Dense(problem, settings.gamma).weight(vertices) / (settings.gamma / 2) ** 9
    assert total + linalg.log_determinant(product + params.boundary) == pytest.approx(np.log(abs(weight)))


@pytest.mark.parametrize("t_down", [0.5, 0.0])
def test_a_degenerate_trial_state_follows_a_small_step(t_down, x64):
    """This bilayer has zero modes, which a step in t_perp splits in a way of its own."""
    lattice = jaxqmc.lattice("bilayer", "4x2", "periodic,open", set={"t_perp": 1.0})
    params, _ = prepared(Problem(jaxqmc.Hubbard(lattice, 2.0, t_down=t_down), projection=10.0))

    def on_sites(params):
        orbitals, (up, down) = np.asarray(params.geometry.orbitals), np.split(np.asarray(params.boundary), 2)
        return np.stack(
            [orbitals[0, 0] @ up[:, :8] @ orbitals[0, 1].T, orbitals[1, 1] @ down[:, 8:] @ orbitals[1, 0].T]
        )

    assert (params.energies[0, :8] < 1e-12).any()
    for index in np.ndindex(params.variations.variants.step.shape):
        variant = Variant(*(x[index] for x in params.variations.variants))
        assert np.abs(on_sites(varied(params, variant)) - on_sites(params)).max() < 1e-3


@pytest.mark.parametrize(("ensemble", "windows"), [("beta", 1), ("beta", 21), ("projection", 8), ("projection", 100)])
def test_the_route_has_both_products_at_each_point(ensemble, windows, x64):
    params, _ = prepared(Problem(jaxqmc.Hubbard(jaxqmc.chain(4), 2.0), **{ensemble: 4.0}), windows=windows)
    route = jax.tree.map(np.asarray, params.variations.route)
    crossed, ahead, shares = [], {}, np.zeros(len(route.spans))
    for window, upward, fresh, point, axis in list(zip(*route[:5], strict=True))[: route.lengths[1]]:
        crossed = [] if fresh else crossed
        if upward and point < MEASURING_POINTS:
            assert crossed + ahead[point][::-1] == np.flatnonzero(route.spans[axis]).tolist()
            shares[axis] += route.shares[axis]
        crossed = [*crossed, window]
        ahead |= {} if upward else {point: crossed}
    assert shares == pytest.approx(1)


@pytest.mark.parametrize(
    "lattice", [jaxqmc.square("4x6"), jaxqmc.honeycomb(3, "open,antiperiodic"), jaxqmc.lattice("lieb", 2)], ids=str
)
def test_the_sum_beside_the_peak_gives_the_correlation_ratio(lattice):
    matrix = np.random.default_rng(0).random((lattice.n_sites,) * 2)
    staggered = matrix * np.outer(lattice.parity, lattice.parity)
    ratio = derive(jaxqmc.Hubbard(lattice, 1), {"szsz": pairs_of(lattice).average(staggered)})["correlation_ratio"]
    assert 1 - np.sum(matrix * beside_peak(lattice)) / matrix.sum() == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("U", "t_down", "t_perp", "ensemble", "withheld"),
    [
        (2, 0.5, 1, "beta", set()),
        (0, 0, 1, "beta", {"U"}),
        (2, 0.5, 0, "beta", {"t_perp"}),
        (2, 0, 1, "projection", {"t_down"}),
        (0, 0.5, 1, "projection", {"U", "t_perp"}),
    ],
)
def test_where_there_is_no_derivative(U, t_down, t_perp, ensemble, withheld):
    model = jaxqmc.Hubbard(jaxqmc.lattice("bilayer", "4x2", "periodic,open", {"t_perp": t_perp}), U, t_down=t_down)
    assert set(slopes.withheld(Problem(model, **{ensemble: 4.0}))) == withheld
