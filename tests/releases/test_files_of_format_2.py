"""Files of format version 2, as the second release wrote them, open, report, merge, reweight and resume.

data/release-0.2/make.py made them, and says what each is.
"""

import csv
import io
import json
import shutil

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_matches, derivative_names
from released import FIRST, SECOND, assert_holds, assert_near_exact, doublon, ensemble, exact, unpacked

import jaxqmc
from jaxqmc import studies
from jaxqmc.cli import main
from jaxqmc.dynamics.correlations import SUSCEPTIBILITIES, TWO_PARTICLE_ARRAYS

VALUES = json.loads((SECOND / "values.json").read_text())
ONE = {"workers": 1, "chains": 1}
KINDS = {
    "A worker died": "worker_died",
    "One rare event": "rare_event",
    "Rare events carry the late times": "late_times",
    "The budget ran out": "target_missed",
    "The entropy rests on": "entropy_auxiliary",
    "The entropy's auxiliary runs": "entropy_pending",
    "The projection is too short": "short_projection",
    "The run has not finished": "unfinished",
    "The run is too short": "too_short",
    "This ground state has no estimate": "unchecked_projection",
}
"""The release stored each warning as a sentence alone. These are the kinds of those in its files."""
WIDENED = {*SUSCEPTIBILITIES, *TWO_PARTICLE_ARRAYS}
"""The release's errors of these were too small, and it could fail to warn of them. Their means stay the same."""
WITHOUT_WORM = ("ground-state", "late-times")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(unpacked(), tmp_path / "copy")


def load(*names):
    return [jaxqmc.load(unpacked() / f"{name}.h5") for name in names]


def assert_same(estimate, mean, error):
    """The same bins give the same estimate, up to the rounding in a fit."""
    assert (estimate.mean, estimate.error) == pytest.approx((mean, error), abs=1e-3 * error + 1e-12)


def kinds(messages):
    return [kind for text in messages for start, kind in KINDS.items() if text.startswith(start)]


def report(path, form, capsys):
    assert main(["report", str(path), *form]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("name", VALUES["reports"])
def test_a_file_reports_what_it_did(name, tmp_path, capsys):
    path, old = unpacked() / f"{name}.h5", VALUES["reports"][name]
    new = json.loads(report(path, ["--json"], capsys))
    added = new["warnings"][len(old["warnings"]) :]
    assert_holds(new, old | {"warnings": old["warnings"] + added})
    assert [x["kind"] for x in new["warning_details"]] == kinds(old["warnings"]) + ["late_times"] * (
        name == "late-times"
    )
    with h5py.File(path) as file:
        arrays = {key: node["mean"][()] for key, node in file["estimates"].items() if node["mean"].ndim}
    np.testing.assert_equal({key: np.array(x["mean"], float) for key, x in new["arrays"].items()}, arrays)
    (row,) = csv.DictReader(io.StringIO(report(path, ["--csv"], capsys)))
    assert all(float(row[key]) == x["mean"] for key, x in old["observables"].items())

    result = jaxqmc.load(path)
    assert set(str(result).replace(",", " ").replace("!", " ").split()) >= {"chain", *old["observables"]}
    result.save(tmp_path / "saved.h5")
    assert jaxqmc.load(tmp_path / "saved.h5").to_dict() == new


@pytest.mark.parametrize("names", VALUES["merged"])
def test_the_bins_give_the_estimates_and_warnings_that_they_did(names):
    """Loading shows the stored estimates, whereas a merge, even of one run, analyses the bins anew."""
    merged, old = jaxqmc.merge(load(*names.split("+"))), VALUES["merged"][names]
    for name, (mean, error, bias) in old["scalars"].items():
        assert error <= merged[name].error < 3 * error or name not in WIDENED
        assert_same(merged[name], mean, merged[name].error if name in WIDENED else error)
        assert merged[name].bias == pytest.approx(bias, rel=1e-3, abs=1e-3 * error, nan_ok=True), name
    for name, norms in old["arrays"].items():
        mean, error = (np.linalg.norm(x) for x in (merged[name].mean, merged[name].error))
        assert mean == pytest.approx(norms[0]), name
        assert error > norms[1] if name in WIDENED else error == pytest.approx(norms[1]), name
    assert [x.kind for x in merged.warning_details] == kinds(old["warnings"]) + ["late_times"] * (names in WITHOUT_WORM)
    assert (set(merged.withheld), merged.finished) == (set(old["withheld"]), old["finished"])


@pytest.mark.parametrize(("names", "U", "value", "derivative"), VALUES["reweighted"])
def test_files_reweight_to_what_they_did(names, U, value, derivative):
    curve = jaxqmc.reweight(load(*names), "double_occupancy")
    assert_same(curve.estimate(U), *value)
    assert_same(curve.derivative(U), *derivative)


@pytest.mark.parametrize("name", VALUES["extrapolated"])
def test_files_extrapolate_to_what_they_did(name):
    assert_same(jaxqmc.extrapolate(load("short-projection", "projector"), name), *VALUES["extrapolated"][name])


def test_extrapolating_passes_on_every_warning_but_that_of_the_projection(capsys):
    paths = [str(unpacked() / f"{name}.h5") for name in ("warnings", "projector")]
    assert main(["extrapolate", *paths, "--observable", "energy", "--json"]) == 0
    too_short, projection, missed = VALUES["reports"]["warnings"]["warnings"]
    assert projection.startswith("The projection is too short")
    assert json.loads(capsys.readouterr().out)["warnings"] == [f"{paths[0]}: {text}" for text in (too_short, missed)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("thermal", {}),
        ("ctint", {}),
        ("projector", {}),
        ("version-1-merged", {}),
        ("derivatives", {"derivatives": True}),
    ],
)
def test_a_file_merges_with_a_new_run(name, options):
    (old,) = load(name)
    new = jaxqmc.simulate(old.problem.model, method=old.method, seed=5, sweeps=260, **ensemble(old), **ONE, **options)
    merged = jaxqmc.merge([old, new])
    assert merged.sweeps == old.sweeps + 260 and set(merged) >= set(old)
    assert merged.derivatives.keys() == old.derivatives.keys()
    assert_near_exact(merged)


def test_a_new_run_of_the_same_seed_has_the_same_streams():
    (old,) = load("thermal")
    new = jaxqmc.simulate(old.problem.model, beta=2.0, sweeps=1, warmup=0, **ONE)
    with pytest.raises(jaxqmc.InputError, match="same random stream"):
        jaxqmc.merge([old, new])


def test_files_of_both_releases_reweight_with_a_new_run():
    new = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), 2.5, t_down=0.5), beta=2.0, sweeps=260, **ONE)
    curve = jaxqmc.reweight([*load("thermal"), jaxqmc.load(FIRST / "thermal-U3.h5"), new], "double_occupancy")
    assert_matches({"double_occupancy": curve.estimate(2.5)}, exact(new), ["double_occupancy"])


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("thermal", []),
        ("ctint", []),
        ("projector", []),
        ("version-1-resumed", []),
        ("derivatives", ["denergy/dU", "denergy/dt_up"]),
        ("late-times", ["green_local_up"]),
        pytest.param("ground-state", ["denergy/dt_up", "green_local_up"], marks=pytest.mark.slow),
    ],
)
def test_a_file_is_extended(folder, name, others):
    (old,) = load(name)
    new = jaxqmc.resume(folder / f"{name}.h5", sweeps=300, workers=1)
    assert new.finished and new.sweeps == old.sweeps + 300 and {*new, *new.withheld} >= set(old)
    assert new.diagnostics["drift_repeats"] == new.diagnostics["non_finite_repeats"] == 0
    assert np.isfinite(new["energy"].bias) == np.isfinite(old["energy"].bias)
    assert jaxqmc.load(folder / f"{name}.h5").to_dict() == new.to_dict()
    assert_near_exact(new, others)


@pytest.mark.parametrize("name", ["version-1-saved", "version-1-merged"])
def test_a_saved_result_has_no_chains_to_resume(folder, name):
    with pytest.raises(jaxqmc.InputError, match="without its chains"):
        jaxqmc.resume(folder / f"{name}.h5", sweeps=10, workers=1)


@pytest.mark.parametrize("name", ["warmup", "warmup-ctint"])
def test_a_run_stopped_within_a_stretch_of_warm_up_completes_that_stretch(folder, name):
    (old,) = load(name)
    new = jaxqmc.resume(folder / f"{name}.h5", workers=1)
    assert new.finished and new.sweeps == 260
    np.testing.assert_array_equal(new.warmup[0][:37], old.warmup[0])
    # Whole stretches have 8, 16, 32, ... sweeps. One that began anew after 37 would leave a remainder.
    assert new.diagnostics["warmup_sweeps"] % 8 == 0
    assert_near_exact(new)


def test_the_search_for_a_projection_continues_its_pilot_run(folder):
    (pilot,) = (folder / "searching.h5.projection").glob("*.h5")
    assert not jaxqmc.load(pilot).finished
    result = jaxqmc.resume(folder / "searching.h5", workers=1)
    assert result.finished and result.sweeps == 260 and result.to_dict()["automatic_projection"]
    assert jaxqmc.load(pilot).finished
    assert_near_exact(result)


def test_the_entropy_continues_among_its_auxiliary_runs(folder):
    before = sorted((folder / "entropy.h5.entropy").glob("*.h5"))
    assert [jaxqmc.load(path).finished for path in before] == [True, True, False]
    result = jaxqmc.resume(folder / "entropy.h5", workers=1)
    after = sorted((folder / "entropy.h5.entropy").glob("*.h5"))
    assert result.finished and result.sweeps == 300 and len(after) == 7 and after[:3] == before
    assert all(jaxqmc.load(path).finished for path in after)
    assert_near_exact(result, ["entropy"])


def test_resuming_clears_the_warning_of_a_dead_worker(folder):
    result = jaxqmc.resume(folder / "dead-worker.h5", workers=1)
    assert result.finished and result.sweeps == 260 and "worker_died" not in [x.kind for x in result.warning_details]
    assert_near_exact(result)


def test_a_function_keeps_a_name_that_was_built_in_later(folder):
    functions = {"doublon": doublon, "s_cdw": lambda green: 7 + doublon(green)}
    result = jaxqmc.resume(folder / "version-1-functions.h5", sweeps=300, workers=1, functions=functions)
    assert result.sweeps == 690 and result["s_cdw"].mean == pytest.approx(7 + result["doublon"].mean)
    assert_matches(result, {"doublon": exact(result)["double_occupancy"]}, ["doublon"])


@pytest.mark.slow
def test_functions_are_extended(folder):
    functions = {"doublon": doublon, "shorter_row": lambda green: green[0, 0, 0]}
    functions["wild"] = lambda green: jnp.tan(1000 * doublon(green)) ** 2
    result = jaxqmc.resume(folder / "functions.h5", sweeps=2000, workers=1, functions=functions)
    assert result.sweeps == 2400 and "wild" in result
    solved = exact(result)
    truth = {"doublon": solved["double_occupancy"], "shorter_row": solved["green_up"]}
    assert_matches(result, truth, truth)


def test_an_exact_file_agrees_with_the_solver(folder):
    old = jaxqmc.resume(folder / "exact.h5")
    new = exact(old)
    for name in [*old, *derivative_names(old)]:
        assert new[name] == pytest.approx(old[name].mean, abs=1e-6), name


def test_a_study_carries_on(folder):
    before = studies.status(folder / "study.toml")
    assert [status.state for status in before] == ["finished", "unfinished", "new"]
    results = jaxqmc.scan(folder / "study.toml")
    assert before[0].path.read_bytes() == (unpacked() / "study" / before[0].path.name).read_bytes()
    assert [result.sweeps for result in results] == [260] * 3 and len(list((folder / "study").glob("*.h5"))) == 3
    with h5py.File(before[1].path) as new, h5py.File(unpacked() / "study" / before[1].path.name) as old:
        np.testing.assert_array_equal(new["groups/0/streams"], old["groups/0/streams"])
    assert_near_exact(results[1])


@pytest.mark.parametrize(("keys", "names"), VALUES["names"])
def test_points_keep_their_file_names(keys, names, tmp_path):
    assert [status.path.name for status in studies.status(keys, out=tmp_path)] == names
