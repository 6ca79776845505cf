"""Studies on this machine: the file, the grid, skipping, extending and failing."""

import json

import numpy as np
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError, RunError, studies
from jaxqmc.cli import main
from jaxqmc.studies.grid import read_study
from jaxqmc.support import files

TEXT = """\
# Two rings, at β = 2
lattice = "chain"
size = [2, 4]
U = [1, 4]
t-down = 0.5
temperature = 0.5
method = "exact"
"""
BASE = {"lattice": "chain", "size": 4, "U": 4, "beta": 1}


@pytest.fixture
def study(tmp_path, monkeypatch):
    toy.register(monkeypatch)
    return BASE | {
        "U": [1, 2],
        "method": "toy",
        "workers": 1,
        "warmup": 8,
        "sweeps": 40,
        "out": tmp_path / "a",
    }


def states(study, **keys):
    return [status.state for status in studies.status(study, **keys)]


def test_the_command_runs_a_file_and_shows_its_status(tmp_path, capsys):
    path = tmp_path / "rings.toml"
    path.write_text(TEXT, encoding="utf-8")
    assert main(["scan", str(path), "--status"]) == 0
    assert "4 new" in capsys.readouterr().out
    assert list(tmp_path.iterdir()) == [path]
    assert main(["scan", str(path), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [(row["parameters"]["size"], row["parameters"]["U"]) for row in rows] == [
        (size, U) for size in "24" for U in (1, 4)
    ]
    expected = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), 4, t_down=0.5), beta=2, method="exact")
    stored = jaxqmc.load(tmp_path / "rings" / "chain4_U4_tdown0.5_beta2_exact.h5")
    assert stored["energy"].mean == rows[-1]["observables"]["energy"]["mean"] == expected["energy"].mean


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1253"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "s.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert [point.path.stem for point in read_study(tmp_path / "s.toml", {}).points] == [
        f"chain{size}_U{U}_tdown0.5_beta2_exact" for size in (2, 4) for U in (1, 4)
    ]


@given(st.one_of(st.binary(max_size=40), st.text(max_size=20).map(lambda text: (text + TEXT).encode())))
def test_any_file_is_read_or_refused(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("any") / "s.toml"
    path.write_bytes(content)
    try:
        assert len(read_study(path, {}).points) == 4
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"temprature": 1}, "did you mean 'temperature'"),
        ({"u": 1}, "did you mean 'U'"),
        ({"gama": 1}, "did you mean 'gamma'"),
        ({"delta_r": 1}, "not an option of lctaux"),
        ({"grid": {"size": 4}}, r"unknown table \[grid\]"),
        ({"slurm": {"time": 5, "seconds": 4}}, r"seconds stands inside \[slurm\]"),
        ({"temperature": 1}, "not beta and temperature"),
        ({"beta": None, "temperature": [1, 0]}, "at temperature = 0: temperature must be positive"),
        ({"size": [4, 6, 7], "method": "lctaux"}, "at size = 7: .* not bipartite"),
        ({"size": [4, 10], "method": "exact"}, "at size = 10: exact"),
        ({"size": [4, 20000]}, "memory"),
        ({"U": []}, "empty list"),
        ({"U": [1, float("nan")]}, "finite"),
        ({"U": None}, "lacks U"),
        ({"t_down": [[1, 1, 1, 1]]}, "one hopping"),
        ({"gamma": [0.1, -5]}, "at gamma = -5"),
        ({"seconds": [1, 2]}, "cannot be scanned"),
        ({"seconds": {"6": 1}}, "not for size 4"),
        ({"seconds": 1, "sweeps": 1}, "not both"),
        ({"target_error": {"enrgy": 0.1}}, "did you mean 'energy'"),
        ({"out": "run.h5"}, "must name a folder"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        jaxqmc.scan(BASE | {"out": tmp_path / "a"} | keys)
    assert not list(tmp_path.iterdir())


def test_bad_toml_names_its_line(tmp_path, capsys):
    (tmp_path / "s.toml").write_text("size = 4\nlattice = chain\n")
    assert main(["scan", str(tmp_path / "s.toml")]) == 2
    assert "'lattice = chain'" in capsys.readouterr().err


def test_budgets_by_size_and_options_by_method():
    keys = BASE | {"size": np.array([4, 6]), "method": ["lctaux", "exact"], "gamma": [0.5, 1.0], "out": "a"}
    points = read_study(keys, {"seconds": {4: 1, "6": 9}, "target_error": {"m2": {4: 0.1, 6: 0.2}}}).points
    options = [point.request.options for point in points]
    assert [(x.seconds, x.budget().target_error, x.own) for x in options] == [
        *((s, {"m2": e}, {"gamma": g}) for s, e in ((1, 0.1), (9, 0.2)) for g in (0.5, 1.0)),
        *[(None, {}, {})] * 2,
    ]


def test_finished_points_are_skipped_and_a_raised_budget_extends_them(study, tmp_path):
    jaxqmc.scan(study)
    written = {path: path.stat().st_mtime_ns for path in study["out"].glob("*.h5")}
    jaxqmc.scan(study, sweeps=30)
    assert len(written) == 2
    assert written == {path: path.stat().st_mtime_ns for path in written}
    larger = {"U": [0.5, 1, 2], "sweeps": 80}
    assert states(study, **larger) == ["new", "unfinished", "unfinished"]
    extended = jaxqmc.scan(study, **larger)
    assert states(study, **larger) == ["finished"] * 3
    for ours, fresh in zip(extended, jaxqmc.scan(study, **larger, out=tmp_path / "b"), strict=True):
        toy.assert_same_bins(ours, fresh)


def test_a_tighter_target_extends_a_point(study):
    study |= {"U": 1, "sweeps": None}
    jaxqmc.scan(study, target_error={"energy": 0.1})
    assert states(study, target_error={"energy": 0.1}) == ["finished"]
    assert states(study, target_error={"energy": 0.02}) == ["unfinished"]
    assert jaxqmc.scan(study, target_error={"energy": 0.02})[0]["energy"].error <= 0.02


def test_every_point_has_its_own_random_numbers(study):
    results = jaxqmc.scan(study, seed=[0, 1], rho=[0.2, 0.3], sweeps=2)
    keys = [tuple(key) for result in results for key in result._run.groups[0].streams]
    assert len(set(keys)) == len(keys) == 16


def test_failing_points_do_not_lose_the_rest(study):
    study["out"].mkdir()
    damaged = read_study(study, {"drift": 0.0}).points[0].path
    damaged.write_text("notes")
    with pytest.raises(RunError, match="(?s)3 of 4 points failed.*cannot be repaired"):
        jaxqmc.scan(study, drift=[5.0, 0.0])
    assert states(study, drift=0.0) == ["failed", "finished"]
    assert damaged.read_text() == "notes"


def test_a_file_of_other_settings_is_not_taken_for_finished(study):
    jaxqmc.scan(study, U=1)
    (status,) = studies.status(study, U=1, dtype="float32")
    assert status.state == "failed"
    assert "dtype" in status.cause


def test_a_point_that_another_job_has_is_passed_over(study):
    study["out"].mkdir()
    with files.locked(read_study(study, {}).points[0].path):
        assert [result.problem.model.U for result in jaxqmc.scan(study)] == [2]
        assert states(study) == ["running", "finished"]


def test_the_wall_time_covers_the_whole_study(study):
    jaxqmc.scan(study, sweeps=10**9, wall_time=1)
    assert states(study, sweeps=10**9) == ["unfinished", "new"]


def test_further_points_of_one_shape_are_not_traced_again(study, monkeypatch):
    jaxqmc.scan(study, U=1)
    monkeypatch.setattr(toy.Toy, "step", lambda *_: pytest.fail("the sampler was traced again"))
    assert len(jaxqmc.scan(study, U=[2, 3], beta=[1, 2], t_down=0.3)) == 4
