"""Warnings as data: what they concern, and their way through files, merging and JSON."""

import json

import jax.numpy as jnp
import pytest
import toy

import jaxqmc
from jaxqmc import RunWarning
from jaxqmc.run_warnings import WarningKind

HEAVY = {"binder_cdw": lambda x: 1 / jnp.abs(x)}
"""Its tail index is 1."""


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    toy.register(monkeypatch)


def kinds(result):
    return [warning.kind for warning in result.warning_details]


def test_a_warning_concerns_whole_names_or_else_everything():
    about_two = RunWarning(WarningKind.RARE_EVENT, "of binder_cdw, dbinder/dU", ("binder_cdw", "dbinder/dU"))
    assert about_two.concerns("binder_cdw") and about_two.concerns("dbinder/dU")
    assert not about_two.concerns("binder") and not about_two.concerns("cdw")
    assert RunWarning(WarningKind.TOO_SHORT, "names energy").concerns("binder")


def test_the_details_stand_beside_the_sentences_in_results_files_and_json(tmp_path):
    result = toy.simulate(sweeps=4000, chains=2, functions=HEAVY, out=tmp_path / "run.h5")
    (warning,) = result.warning_details
    assert (warning.kind, warning.observables) == ("heavy_tails", ("binder_cdw",))
    assert result.warnings == [warning.message] and type(result.warnings[0]) is str
    assert jaxqmc.load(tmp_path / "run.h5").warning_details == [warning]
    values = json.loads(json.dumps(result.to_dict()))
    assert values["warnings"] == [warning.message]
    assert values["warning_details"] == [
        {"kind": "heavy_tails", "observables": ["binder_cdw"], "tau": None, "message": warning.message}
    ]


def test_a_merged_result_keeps_what_its_parts_missed_and_analyses_the_rest_anew():
    short = toy.simulate(sweeps=20, chains=1, seed=1, target_error={"energy": 1e-6})
    assert kinds(short) == ["too_short", "target_missed"]
    merged = jaxqmc.merge([short, toy.simulate(sweeps=2000, chains=1, seed=2)])
    assert kinds(merged) == ["target_missed"] and merged.warning_details[0].observables == ("energy",)
