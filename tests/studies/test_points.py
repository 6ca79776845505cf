"""Replicas, lattice files and their parameters, and temperatures by size."""

import json
import re
import shutil

import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st
from released import FIRST

import jaxqmc
from jaxqmc import InputError, studies
from jaxqmc.cli import main
from jaxqmc.results import queries
from jaxqmc.studies.grid import read_study
from jaxqmc.support import files

BASE = {"lattice": "chain", "size": 4, "U": 4, "out": "a"}
CELL = """\
vectors = [[1.0]]
parameters = { V = 0.8 }
sites = [{ name = "c", position = [0.0], U = 0 }, { name = "f", position = [0.0] }]
bonds = [{ from = "c", to = "c", cell = [1] }, { from = "c", to = "f", t = "V" }]
"""


def stems(**keys):
    return [point.path.stem for point in read_study(BASE, keys).points]


def printed(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def study(tmp_path, monkeypatch):
    toy.register(monkeypatch)
    return BASE | {"U": [1, 2], "beta": 1, "method": "toy", "workers": 1, "warmup": 8, "sweeps": 200, "out": tmp_path}


def test_replicas_are_independent_and_shown_as_one_point(study, tmp_path, capsys):
    single = jaxqmc.scan(study)
    assert [status.state for status in studies.status(study, replicas=4)] == ["unfinished"] * 2
    results = jaxqmc.scan(study, replicas=4)
    assert [result.sweeps for result in results] == [1600] * 2 and len(list(tmp_path.glob("*.h5"))) == 8
    assert len({key for result in results for key in queries.streams(result)}) == 16
    for result, first, U in zip(results, single, (1, 2), strict=True):
        assert abs(result["energy"].mean - U) < 4 * result["energy"].error < 3 * first["energy"].error
    rows = printed(capsys, "report", *sorted(tmp_path.glob("*.h5")))
    assert [row["observables"] for row in rows] == [result.to_dict()["observables"] for result in results]
    assert [row["file"] for row in rows] == [str(status.path) for status in studies.status(study, replicas=4)]


def test_replicas_are_reweighted_as_one_run(tmp_path, capsys):
    names = {"thermal": "a.h5", "thermal-seed1": "a.replica2.h5", "thermal-U3": "b.h5"}
    paths = [shutil.copy(FIRST / f"{old}.h5", tmp_path / new) for old, new in names.items()]
    curve = printed(capsys, "reweight", *paths, "--observable", "energy")
    expected = jaxqmc.reweight([jaxqmc.merge(paths[:2]), jaxqmc.load(paths[2])], "energy").estimate([2, 3])
    assert curve["U"] == [2, 3] and curve["value"]["error"] == expected.error.tolist()


def test_a_point_is_as_far_as_its_replicas(study):
    study |= {"U": 1, "replicas": {4: 3}}
    assert studies.status(study)[0].state == "new"
    paths = [point.path for point in read_study(study, {}).points]
    with files.locked(paths[1]):
        assert jaxqmc.scan(study)[0].sweeps == 800 and studies.status(study)[0].state == "running"
    paths[1].write_text("notes")
    (status,) = studies.status(study)
    assert status.state == "failed" and status.cause.startswith("replica 2: ")


def test_replicas_share_a_target(study):
    (result,) = jaxqmc.scan(study, U=1, replicas=4, sweeps=None, target_error={"energy": 0.02})
    assert 0.014 < result["energy"].error < 0.022


def test_a_lattice_file_and_its_parameters(tmp_path, capsys):
    (tmp_path / "cells").mkdir()
    (cell := tmp_path / "cells" / "anderson.toml").write_text(CELL)
    keys = 'lattice = "cells/anderson.toml"\nsize = 2\nU = 4\nbeta = 2\nmethod = "exact"\nset = { V = [0.4, 0.8] }'
    (tmp_path / "s.toml").write_text(keys)
    rows = printed(capsys, "scan", tmp_path / "s.toml")
    assert [row["parameters"]["set"] for row in rows] == [{"V": 0.4}, {"V": 0.8}]
    words = ["run", "--lattice", cell, "--size", 2, "--U", 4, "--beta", 2, "--method", "exact"]
    assert printed(capsys, *words, "--set", "V=0.4")["observables"] == rows[0]["observables"]
    assert printed(capsys, *words)["observables"] == rows[1]["observables"] != rows[0]["observables"]
    assert [status.state for status in studies.status(tmp_path / "s.toml", set={})] == ["finished"]
    cell.write_text(CELL.replace("U = 0", "U = 0.5"))
    assert [status.state for status in studies.status(tmp_path / "s.toml")] == ["new"] * 2
    with pytest.raises(InputError, match="'W'"):
        studies.status(tmp_path / "s.toml", set={"W": 1})


@given(st.text(st.characters(exclude_characters="/\0", codec="utf-8"), max_size=50), st.sampled_from(["V", "Δ", "V1"]))
def test_names_of_files_are_safe_and_distinct(tmp_path_factory, name, parameter):
    paths = [tmp_path_factory.mktemp("cell") / f"{name}x.toml" for _ in range(2)]
    for path, text in zip(paths, (CELL, CELL.replace("U = 0", "U = 1")), strict=True):
        path.write_text(text.replace("V", f'"{parameter}"').replace('""', '"'), "utf-8")
    found = stems(lattice=paths, set={parameter: [1, -1]}, beta=1, method="exact", size=2)
    assert len({stem.lower() for stem in found}) == 4
    assert all(re.fullmatch(r"\w[\w.-]{1,120}", stem, re.ASCII) for stem in found)


def test_boundaries_and_built_in_parameters_in_names():
    assert stems(lattice="bilayer", size=2, boundary=["periodic,open", "Open,OPEN"], set={"t_perp": 2}, beta=1) == [
        "bilayer2_tperp2_periodic-open_U4_beta1",
        "bilayer2_tperp2_open_U4_beta1",
    ]


def test_times_by_size():
    assert stems(size=[4, 6], projection={"4": [10, "Auto"], 6: 30}) == [
        "chain4_U4_projection10",
        "chain4_U4_projectionauto",
        "chain6_U4_projection30",
    ]
    assert stems(size=[4, 6], temperature={4: 0.5, 6: [0.25]}) == ["chain4_U4_beta2", "chain6_U4_beta4"]
    with pytest.raises(InputError, match="beta is given by size, but not for size 6"):
        stems(size=[4, 6], beta={4: 1})


def test_each_size_may_have_its_own_interactions_and_hoppings():
    assert stems(size=[4, 6], U={"4": [1, 2], "6": 3}, t_down={4: 0.5, 6: [1, 0]}, beta=1) == [
        "chain4_U1_tdown0.5_beta1",
        "chain4_U2_tdown0.5_beta1",
        "chain6_U3_beta1",
        "chain6_U3_tdown0_beta1",
    ]
    with pytest.raises(InputError, match="U is given by size, but not for size 6"):
        stems(size=[4, 6], U={4: 1}, beta=1)
    with pytest.raises(InputError, match="U is an empty list"):
        stems(U={4: []}, beta=1)
