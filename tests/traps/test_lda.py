"""The local density approximation, which is exact without hopping, and for free particles in a wide trap."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import special

import jaxqmc
from jaxqmc import Estimate, Hubbard, InputError
from jaxqmc.cli import main
from jaxqmc.models.hubbard import one_body_matrices
from jaxqmc.results.result import record_of
from jaxqmc.traps.bulk import MEASURED

BETA, MUS = 1.0, np.arange(-8, 3.1, 0.75)


def scan(lattice, U, t=0.0, fields=(0.0,), mus=MUS):
    models = [Hubbard(lattice, U, t, t, mu=mu, field=field) for mu in mus for field in fields]
    return [jaxqmc.simulate(model, beta=BETA, method="exact") for model in models]


def isolated_sites(dimension, trap, mu, field, U):
    """The sums over the sites of a hypercubic lattice without hopping: ↑, ↓, the doublons, the entropy, S^z."""
    squares = sum(x**2 for x in np.meshgrid(*[np.arange(-60, 61)] * dimension)).ravel()
    local = mu - trap * squares
    p = special.softmax(BETA * np.array([0 * local, local + (U + field) / 2, local + (U - field) / 2, 2 * local]), 0)
    return (p[1] + p[3]).sum(), (p[2] + p[3]).sum(), p[3].sum(), special.entr(p).sum(), ((p[1] - p[2]) ** 2).sum() / 4


@pytest.fixture(scope="module")
def dimers():
    return scan(jaxqmc.chain(2), 4.0)


@pytest.mark.parametrize(
    ("lattice", "dimension", "U", "fields"),
    [
        (jaxqmc.chain(2), 1, 4.0, (-0.5, 0, 0.5, 1, 1.5)),
        (jaxqmc.chain(2), 1, -3.0, (0.4,)),
        (jaxqmc.square(2), 2, 4.0, (0.4,)),
    ],
)
def test_isolated_sites(lattice, dimension, U, fields):
    up, down, *sums = isolated_sites(dimension, 0.02, 1.0, 0.4, U)
    cloud = jaxqmc.lda(scan(lattice, U, fields=fields), 0.02, (up, down) if len(fields) > 1 else up + down)
    expected = dict(zip(("double_occupancy", "entropy", "szsz_nn"), np.array(sums) / (up + down), strict=True))
    found = cloud.averages | {"mu": cloud.mu, "field": cloud.field, "atoms": cloud.atoms}
    for name, value in (expected | {"mu": 1.0, "field": 0.4, "atoms": [up, down]}).items():
        assert np.all(np.abs(found[name].mean - value) <= 3 * found[name].error + 1e-3 * np.abs(value)), name
        assert np.all(found[name].error <= 0.04 * np.abs(value)), name


def test_free_particles_in_a_wide_trap():
    levels, orbitals = np.linalg.eigh(one_body_matrices(Hubbard(jaxqmc.chain(161, "open"), 0, 0.3, 0.3, trap=0.002))[0])
    filled = special.expit(-BETA * levels)
    cloud = jaxqmc.lda(scan(jaxqmc.chain(4), 0.0, t=0.3, mus=MUS[:-2]), 0.002, 2 * filled.sum())
    entropy = (special.entr(filled) + special.entr(1 - filled)).sum() / filled.sum()
    assert cloud.averages["entropy"].mean == pytest.approx(entropy, rel=1e-3) and abs(cloud.mu.mean) < 1e-3
    direct = np.interp(cloud.radius, np.arange(81), (orbitals**2 @ filled)[80:])
    np.testing.assert_allclose(cloud.profiles["density_down"].mean, direct, atol=1e-3)


def test_the_errors_are_the_scatter_that_noisy_runs_cause(dimers):
    def noisy(seed):
        random = np.random.default_rng(seed)
        for run in (record_of(x)[0] for x in dimers):
            errors = {name: 0.02 * abs(run.extras[name].mean) ** 0.5 for name in MEASURED if name in run.extras}
            extras = {name: Estimate(random.normal(run.extras[name].mean, x), x) for name, x in errors.items()}
            yield jaxqmc.Result(dataclasses.replace(run, extras=extras))

    exact, clouds = jaxqmc.lda(dimers, 0.02, 20), [jaxqmc.lda(noisy(seed), 0.02, 20) for seed in range(12)]
    for name in ("entropy", "double_occupancy"):
        pulls = [(x.averages[name].mean - exact.averages[name].mean) / x.averages[name].error for x in clouds]
        assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.6, name


def test_a_coarse_scan_warns(dimers):
    assert not jaxqmc.lda(dimers, 0.02, 20).warnings
    (warning,) = jaxqmc.lda(scan(jaxqmc.chain(2), -8.0, mus=np.arange(-8, 3, 2.0) + 0.1), 0.02, 20).warnings
    assert "interpolation" in warning


def test_the_command(dimers, tmp_path, capsys):
    files = [str(tmp_path / f"{n}.h5") for n in range(len(dimers))]
    for result, file in zip(dimers, files, strict=True):
        result.save(file)
    assert main(["lda", *files, "--trap", "0.02", "--atoms", "20", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == jaxqmc.lda(dimers, 0.02, 20).to_dict()
    assert main(["lda", *files, "--trap", "0.02", "--atoms", "20"]) == 0
    assert "entropy per atom" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "atoms", "cause"),
    [
        (lambda runs: runs, 200, "holds .* atoms and not 200: extend the scan"),
        (lambda runs: runs, 1e-4, "extend the scan"),
        (lambda runs: runs, (10, 10), "three fields"),
        (lambda runs: runs, (1, 2, 3), "total number"),
        (lambda runs: runs, -1, "must be positive"),
        (lambda runs: runs[5:], 20, "density is still .* extend the scan to mu"),
        (lambda runs: runs[::3], 20, "5 values of mu"),
        (lambda runs: runs + runs[:1], 20, "merge them first"),
        (lambda runs: runs[0], 20, "list of results"),
        (lambda runs: runs + scan(jaxqmc.chain(2), 3.0, mus=[5]), 20, "U is 4.0, not 3.0"),
        (lambda runs: runs + scan(jaxqmc.chain(2), 4.0, fields=[1], mus=[-8]), 20, "lacks field = 1"),
        (lambda runs: scan(jaxqmc.chain(2, "open"), 4.0, mus=[1]), 20, "no open boundary"),
    ],
)
def test_a_scan_that_does_not_suffice_is_refused(dimers, change, atoms, cause):
    with pytest.raises(InputError, match=cause):
        jaxqmc.lda(change(dimers), 0.02, atoms)
