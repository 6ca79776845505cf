"""Runs away from half filling: the choice of the method, the density, the entropy, studies and files."""

import csv
import dataclasses
import io
import json

import numpy as np
import pytest
import toy
from reference import DATA, assert_matches

import jaxqmc
from jaxqmc import Estimate, Hubbard, entropy, plots, scaling, studies
from jaxqmc.cli import main
from jaxqmc.exact import solve
from jaxqmc.models.problem import Problem
from jaxqmc.results import tables
from jaxqmc.results.result import record_of
from jaxqmc.sampling.samples import Sample

RING = jaxqmc.chain(4)
MODEL = Hubbard(RING, 4.0, t_down=0.5, mu=-1.5, field=0.2)
ONE = {"beta": 1.0, "workers": 1, "chains": 1, "capacity": 48}
"""With these, all the runs here share one compilation."""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result():
    return jaxqmc.simulate(MODEL, sweeps=400, **ONE)


def kinds(result):
    return [warning.kind for warning in result.warning_details]


def test_the_run_says_which_method_it_chose(result):
    assert result.method == result.to_dict()["method"] == "ctint"
    assert "mu = -1.5, field = 0.2: ctint\nWith a chemical potential" in str(result) and "\nsign " in str(result)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "lctaux"}, "lctaux needs half filling.*chemical potential: use the method ctint"),
        ({"method": "ctint_signed"}, "unknown method"),
        ({"regulator": 0.1}, "option of ctint away from half filling"),
        ({"derivatives": True}, "sampled derivative.* needs half filling"),
        ({"distribution": True}, "distribution.* needs half filling"),
        ({"dynamics": True}, "dynamics needs half filling"),
        ({"beta": None, "projection": "auto"}, "ground state needs half filling"),
        ({"density": 0.8}, "mu or density"),
        ({"functions": {"x": np.sum}}, "need the method lctaux"),
        ({"target_error": {"binder": 0.1}}, "withheld"),
    ],
)
def test_what_is_not_available_is_refused(options, cause):
    with pytest.raises(jaxqmc.InputError, match=cause):
        jaxqmc.simulate(MODEL, **ONE | options)


def test_lct_aux_reweighting_and_spectra_refuse_too(result):
    from jaxqmc import lctaux

    with pytest.raises(jaxqmc.InputError, match="needs half filling"):
        lctaux.prepare(MODEL, beta=1.0, dtype="float32")
    with pytest.raises(jaxqmc.InputError, match="needs half filling"):
        jaxqmc.reweight(result, "energy")
    for each in (result, jaxqmc.simulate(MODEL, beta=1.0, method="exact")):
        with pytest.raises(jaxqmc.InputError, match="spectrum needs half filling"):
            jaxqmc.spectrum(each, "up")


def test_a_resumed_run_is_the_unbroken_one_and_runs_merge(result):
    jaxqmc.simulate(MODEL, sweeps=150, out="a.h5", **ONE)
    toy.assert_same_bins(jaxqmc.resume("a.h5", sweeps=250, workers=1), result)
    merged = jaxqmc.merge(["a.h5", jaxqmc.simulate(MODEL, sweeps=400, seed=1, **ONE)])
    assert_matches(merged, solve(merged.problem), ["density", "energy", "magnetisation"])


def with_signs(result, flipped):
    """The same run, as if the sweeps of the `flipped` share of the bins had had a negative weight."""
    run, _ = record_of(result)

    def change(samples):
        signs = np.where(np.random.default_rng(0).random(len(samples[Sample("sign")])) < flipped, -1, 1)
        return {key: x if key.name == "expansion_order" else (x.T * signs).T for key, x in samples.items()}

    groups = [dataclasses.replace(x, accumulator=x.accumulator.mapped(change)) for x in run.groups]
    return jaxqmc.Result(dataclasses.replace(run, groups=groups, entropy=True))


def test_results_are_withheld_unless_the_sign_is_clearly_above_zero(result):
    lost, kept = with_signs(result, 0.45), with_signs(result, 0.1)
    assert kinds(lost) == ["sign_problem"] and "times as long" in lost.warnings[0] and lost.finished
    assert set(lost) == {"sign", "acceptance_turn", "expansion_order", "order_histogram"} and "entropy" in lost.withheld
    with pytest.raises(KeyError, match="sign is not clearly above zero"):
        lost["density"]
    assert "sign_problem" not in kinds(kept) and "density" in kept


def test_a_density_gives_the_same_mu_for_every_seed(capsys):
    line = "run --lattice chain --size 4 --U 4 --t-down 0.5 --beta 1 --workers 1 --chains 1 --capacity 48 --json"
    assert main(f"{line} --density 0.6 --sweeps 600 --out a.h5".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    first, model = jaxqmc.load("a.h5"), Hubbard(RING, 4.0, t_down=0.5)
    exact = solve(first.problem)
    assert printed["parameters"]["mu"] == first.problem.model.mu and abs(exact["density"] - 0.6) < 0.01
    assert_matches(first, exact, ["density", "energy"])
    assert jaxqmc.merge([first, jaxqmc.simulate(model, density=0.6, sweeps=100, seed=1, **ONE)]).sweeps == 700
    assert jaxqmc.simulate(model, density=0.6, sweeps=700, out="a.h5", resume=True, **ONE).sweeps == 700
    with pytest.raises(jaxqmc.InputError, match="density is 0.6, not 0.7"):
        jaxqmc.simulate(model, density=0.7, sweeps=700, out="a.h5", resume=True, **ONE)


def test_a_missed_density_warns(result):
    run, _ = record_of(result)
    other = jaxqmc.Result(dataclasses.replace(run, problem=dataclasses.replace(run.problem, density=0.9)))
    assert "density_missed" in kinds(other) and "density_missed" not in kinds(result)


@pytest.mark.slow
def test_a_search_that_is_stopped_goes_on_from_its_file():
    model, options = Hubbard(RING, 4.0, t_down=0.5), ONE | {"density": 1.4, "sweeps": 100}
    stopped = jaxqmc.simulate(model, out="a.h5", wall_time=1e-3, **options)
    assert not stopped.finished and "choosing its μ" in stopped.warnings[0]
    toy.assert_same_bins(jaxqmc.resume("a.h5", workers=1), jaxqmc.simulate(model, **options))


@pytest.mark.parametrize(
    ("U", "beta", "mu"), [(0, 2, 1), (1, 8, -1), (8, 1, -5), (8, 4, -3), (8, 10, 2), (-8, 3, -0.3)]
)
def test_the_integral_for_the_entropy_is_within_its_error(U, beta, mu):
    """With exact values at the nodes, all of the error is that of the quadrature."""
    problem = Problem(Hubbard(jaxqmc.chain(2, "open"), U, t_down=0.3, mu=mu, field=0.2, potential=[0, 0.5]), beta)

    def slope(u):
        values = solve(Problem(entropy.on_the_way(problem.model, u), beta))
        return values["interaction_energy"] / (u or 1) - entropy.mu_slope(problem.model) * values["density"]

    exact, slopes = solve(problem), [Estimate(slope(u), 0) for u, _ in entropy.auxiliary_runs(problem)]
    work = mu * exact["density"] + 0.2 * exact["magnetisation"]
    own = (np.full(3, x) for x in (exact["energy"], work, slope(U)))
    found, _ = entropy.estimates(problem, *own, slopes)
    for name, x in found.items():
        assert abs(x.mean - exact[name]) <= 2 * x.error < 0.01, name


@pytest.mark.slow
@pytest.mark.parametrize("U", [6.0, -4.0])
def test_the_entropy(U):
    model = Hubbard(jaxqmc.lattice(DATA / "lattices" / "ionic.toml", 2), U, t_down=0.3, mu=-1.0, field=0.4)
    result = jaxqmc.simulate(model, beta=1.5, sweeps=8000, entropy=True, workers=1, chains=1)
    assert_matches(result, solve(result.problem), ["entropy", "free_energy"])


@pytest.mark.slow
@pytest.mark.platforms
def test_a_study_across_half_filling_with_two_workers():
    study = {"lattice": "chain", "size": 4, "U": 4, "beta": 1, "mu": [-1, 0], "workers": 2, "out": "a"}
    doped, half = jaxqmc.scan(study, target_error={"density": 0.004})
    assert (doped.method, half.method, half["density"].mean, half["sign"].mean) == ("ctint", "lctaux", 1, 1)
    assert doped.diagnostics["groups"] == 2
    assert abs(doped["density"].mean - solve(doped.problem)["density"]) < 4 * doped["density"].error < 0.016


def test_every_term_can_be_scanned():
    study = {"lattice": "chain", "size": 3, "boundary": "open", "U": 4, "beta": 1, "method": "exact", "out": "a"}
    results = jaxqmc.scan(study, mu=[0, -1], field=[0, 0.5], trap=[0, 0.2])
    rows = list(csv.DictReader(io.StringIO(tables.as_csv(results))))
    assert len({(row["mu"], row["field"], row["trap"]) for row in rows}) == 8 and rows[0]["mu"] == "0.0"
    assert [float(row["density"]) for row in rows] == [x["density"].mean for x in results]
    axes = plots.against(results, "density", x="mu").axes[0]
    assert axes.get_xlabel() == r"$\mu$" and len(axes.containers) == 4
    by_density = jaxqmc.scan(study, density=[0.5, 1], t_down=[0.5, 1])
    assert [x["density"].mean for x in by_density] == pytest.approx([0.5, 1, 0.5, 1])
    statuses = studies.status(study, density=[0.5, 1], t_down=1)
    assert [(x.path.stem, x.state) for x in statuses][0] == ("chain3_open_U4_density0.5_beta1_exact", "finished")
    assert len(plots.against(by_density, "energy", x="t_down").axes[0].containers) == 2
    for x in ("density", "mu"):
        assert len(plots.against(by_density, "energy", x=x).axes[0].containers) == 2


def test_the_new_names_may_still_be_a_lattices_or_a_functions(tmp_path):
    cell = {"vectors": [[1]], "sites": [{"name": "a", "position": [0]}], "parameters": {"mu": 1}}
    cell["bonds"] = [{"from": "a", "to": "a", "cell": [1], "t": "mu"}]
    study = {"lattice": cell, "size": 2, "U": 4, "beta": 1, "out": "a"}
    (result,) = jaxqmc.scan(study, method="exact", set={"mu": 0.5})
    assert result.problem.model.bond_hoppings().max() == 0.5 and not result.problem.asymmetry
    with pytest.raises(jaxqmc.InputError, match="every point is half filled"):
        studies.status(study, target_error={"density": 0.8})
    header = "lattice,size,boundary,U,t_up,t_down,beta,projection,field,field_error,potential,potential_error\n"
    rows = [f"square,{L},periodic,{U},1,1,2,,{L * U},0.1,{U},0.1" for L in (4, 6) for U in (1, 2)]
    (tmp_path / "old.csv").write_text(header + "\n".join(rows))
    assert scaling.read_runs([tmp_path / "old.csv"], "field")[0].x_name == "U"


def test_a_scaling_fit_does_not_mix_chemical_potentials(tmp_path):
    header = "lattice,size,boundary,U,t_up,t_down,beta,projection,mu,m2,m2_error\n"
    for name, (beta, mu) in {"good": ("6", "{x}"), "mixed": ("{x}", "{x}")}.items():
        rows = [f"square,{{L}},periodic,4,1,1,{beta},,{mu},0.1,0.01".format(L=L, x=x) for L in (4, 6) for x in (1, 2)]
        (tmp_path / name).write_text(header + "\n".join(rows))
    assert scaling.read_runs([tmp_path / "good"])[0].x_name == "mu"
    with pytest.raises(jaxqmc.InputError, match="differ in mu"):
        scaling.read_runs([tmp_path / "mixed"], x="beta")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [pytest.param({"beta": 2.0}, marks=pytest.mark.platforms), {"beta": 2.0, "method": "ctint"}, {"projection": 30.0}],
)
def test_a_cell_whose_parameters_restore_half_filling(options):
    """Its bonds within a sublattice have no hopping, but still count in the means over bonds."""
    lattice = jaxqmc.lattice(DATA / "lattices" / "ionic.toml", 3, set={"delta": 0, "t2": 0})
    model, slopes = Hubbard(lattice, 4.0, t_down=0.5), "method" not in options
    result = jaxqmc.simulate(model, sweeps=1000, workers=1, chains=1, derivatives=slopes, **options)
    assert result.method == options.get("method", "lctaux") and not {"delta", "t2"} & result.derivatives.keys()
    assert_matches(result, solve(result.problem), ["energy", "szsz_nn", "sxsx_nn", "s_af_z"])
