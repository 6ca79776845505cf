"""Files that version 0.1.0 wrote open, report, merge, reweight and resume. data/release-0.1/make.py made them."""

import csv
import io
import json
import shutil

import pytest
from reference import assert_matches
from released import FIRST, assert_holds, assert_near_exact, doublon, ensemble, exact

import jaxqmc
from jaxqmc import entropy, studies
from jaxqmc.cli import main
from jaxqmc.results import queries

VALUES = json.loads((FIRST / "values.json").read_text())
# The second has the name of an observable that was built in later.
FUNCTIONS = {"doublon": doublon, "s_cdw": lambda green: 7 + doublon(green)}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIRST, tmp_path / "copy")


@pytest.mark.parametrize("name", VALUES["reports"])
def test_a_file_reports_what_it_did(name, capsys):
    path, old = str(FIRST / f"{name}.h5"), VALUES["reports"][name]
    assert main(["report", path, "--json"]) == 0
    new = json.loads(capsys.readouterr().out)
    assert_holds(new, {key: value for key, value in old.items() if key != "warnings"})
    assert set(new["warnings"]) >= set(old["warnings"])
    assert main(["report", path, "--verbose"]) == 0
    assert set(capsys.readouterr().out.split()) >= {"chain", *old["observables"]}
    assert main(["report", path, "--csv"]) == 0
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert all(float(row[name]) == x["mean"] for name, x in old["observables"].items())


def test_files_merge_to_what_they_did():
    merged = jaxqmc.merge([FIRST / "thermal.h5", FIRST / "thermal-seed1.h5"])
    assert merged.sweeps == 520
    for name, (mean, error) in VALUES["merged"].items():
        assert merged[name].mean == pytest.approx(mean, abs=error / 2)
        assert merged[name].error == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("name", ["thermal", "attractive", "projector", "ctint", "entropy", "functions", "warmup"])
def test_a_file_merges_with_a_new_run(name):
    old = jaxqmc.load(FIRST / f"{name}.h5")
    options = {"method": old.method, "seed": 5, "sweeps": 260, "workers": 1, "chains": 1}
    new = jaxqmc.simulate(old.problem.model, **ensemble(old), **options)
    for merged in (jaxqmc.merge([old, new]), jaxqmc.merge([new, old])):
        assert merged.sweeps == old.sweeps + 260
        assert_near_exact(merged)


def test_a_new_run_of_the_same_seed_has_the_same_streams():
    old = jaxqmc.load(FIRST / "thermal.h5")
    new = jaxqmc.simulate(old.problem.model, beta=2.0, sweeps=1, warmup=0, workers=1, chains=1)
    with pytest.raises(jaxqmc.InputError, match="same random stream"):
        jaxqmc.merge([old, new])


def test_files_reweight_alone_and_with_a_new_run():
    old = [jaxqmc.load(FIRST / f"{name}.h5") for name in ("thermal", "thermal-U3")]
    curve = jaxqmc.reweight(old, "double_occupancy")
    for estimate, (mean, error) in zip((curve.estimate(2.5), curve.derivative(2.5)), VALUES["reweighted"], strict=True):
        assert estimate.mean == pytest.approx(mean, abs=error / 2)
        assert estimate.error == pytest.approx(error, rel=0.3)
    new = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), 2.5, t_down=0.5), beta=2.0, sweeps=260, workers=1, chains=1)
    joint = jaxqmc.reweight([*old, new], "double_occupancy")
    assert_matches({"double_occupancy": joint.estimate(2.5)}, exact(new), ["double_occupancy"])


@pytest.mark.parametrize("name", ["attractive", "projector", "ctint", "entropy", "functions"])
def test_one_file_reweights(name):
    old = jaxqmc.load(FIRST / f"{name}.h5")
    estimate = jaxqmc.reweight(old, "double_occupancy").estimate(old.problem.model.U)
    assert_matches({"double_occupancy": estimate}, exact(old), ["double_occupancy"])


@pytest.mark.parametrize("name", ["thermal", "attractive", "projector", "ctint"])
def test_a_file_is_extended(folder, name):
    old = jaxqmc.load(folder / f"{name}.h5")
    for sweeps in (560, 860):
        new = jaxqmc.resume(folder / f"{name}.h5", sweeps=300, workers=1)
        assert new.finished and new.sweeps == sweeps and set(new) >= set(old)
        assert_near_exact(new, step=sweeps)
    assert new["energy"].error < old["energy"].error
    assert new.diagnostics["drift_repeats"] == new.diagnostics["non_finite_repeats"] == 0
    assert jaxqmc.load(folder / f"{name}.h5")["energy"].mean == new["energy"].mean


@pytest.mark.parametrize("name", ["warmup", "warmup-ctint"])
def test_a_run_stopped_in_its_warm_up_finishes(folder, name):
    result = jaxqmc.resume(folder / f"{name}.h5", workers=1)
    assert result.finished and result.sweeps == 260
    assert_near_exact(result)


def test_functions_are_extended_under_their_own_names(folder):
    result = jaxqmc.resume(folder / "functions.h5", sweeps=300, workers=1, functions=FUNCTIONS)
    truth = exact(result)["double_occupancy"]
    assert result.sweeps == 560
    assert_matches(result, {"doublon": truth, "s_cdw": 7 + truth}, FUNCTIONS, "functions", rough=["doublon"])
    assert_near_exact(result)


def move_nodes(monkeypatch, factor):
    nodes = entropy.auxiliary_runs
    monkeypatch.setattr(entropy, "auxiliary_runs", lambda problem: [(u * factor, x) for u, x in nodes(problem)])


def test_the_entropy_refuses_auxiliary_runs_at_other_nodes(folder, monkeypatch):
    move_nodes(monkeypatch, 1 + 1e-9)
    with pytest.raises(jaxqmc.InputError, match="holds another model"):
        jaxqmc.resume(folder / "entropy.h5", sweeps=1, workers=1)


def test_the_entropy_continues_its_auxiliary_runs(folder, monkeypatch):
    move_nodes(monkeypatch, 1 + 1e-15)  # As another processor would round them.
    before = {path: jaxqmc.load(path).sweeps for path in (folder / "entropy.h5.entropy").glob("*.h5")}
    result = jaxqmc.resume(folder / "entropy.h5", sweeps=1000, workers=1)
    assert set((folder / "entropy.h5.entropy").glob("*.h5")) == set(before) and len(before) == 7
    assert result.finished and all(jaxqmc.load(path).sweeps > sweeps for path, sweeps in before.items())
    assert_matches(result, exact(result), ["entropy"])


def test_an_exact_file_agrees_with_the_solver(folder):
    old = jaxqmc.resume(folder / "exact.h5")
    new = exact(old)
    for name in old:
        assert new[name] == pytest.approx(old[name].mean, abs=1e-10)


def test_a_study_carries_on(folder):
    study = folder / "study.toml"
    before = studies.status(study)
    assert [status.state for status in before] == ["finished", "unfinished", "new"]
    results = jaxqmc.scan(study)
    assert before[0].path.read_bytes() == (FIRST / "study" / before[0].path.name).read_bytes()
    assert queries.streams(results[1]) == queries.streams(before[1].result)
    assert [result.sweeps for result in results] == [260] * 3 and len(list((folder / "study").glob("*.h5"))) == 3
    for result in results:
        assert_near_exact(result, step=f"U = {result.problem.model.U:g}")


@pytest.mark.parametrize(("keys", "names"), VALUES["names"])
def test_points_keep_their_file_names(keys, names, tmp_path):
    assert [status.path.name for status in studies.status(keys, out=tmp_path)] == names
