"""Options as people type them."""

import json
import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError, studies
from jaxqmc.cli import _joined, _parser, flags, main
from jaxqmc.runs.options import Options
from jaxqmc.studies.grid import read_study
from jaxqmc.support.errors import one_of

DIMER = 'lattice = "chain"\nsize = 2\nU = 4\nbeta = 1\nmethod = "exact"\n'


def test_flags():
    words = "run --lattice SQUARE --size 2 --U \N{MINUS SIGN}4 --beta\xa02 --sweeps 1e6 --method CTINT --capacity 1e2"
    model, keywords = flags.model_and_options(_parser().parse_args(_joined([*words.split(" "), "--out", "a\xa0b"])))
    options = Options.checked(keywords)
    assert (model.lattice.name, model.U, options.beta, options.method) == ("square", -4, 2, "ctint")
    assert repr((options.sweeps, options.own, options.out)) == repr((10**6, {"capacity": 100}, "a\xa0b"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--sweeps 1.5", "sweeps must be a whole number"),
        ("--seconds 0,5", "seconds must be a finite real number, not '0,5'"),
        ("--t-down half", "t_down must be a finite"),
        ("--projection long", 'or "auto"'),
        ("--gamma x", "gamma must be"),
        ("--set t_perp", "NAME=VALUE"),
        ("--out=", "out must be"),
    ],
)
def test_bad_flags(words, cause, capsys):
    assert main(f"run --lattice chain --size 4 --U 4 --beta 1 --workers 1 {words}".split()) == 2
    assert cause in capsys.readouterr().err


@given(st.integers(0, 2**70), st.floats(1e-300, 1e300))
def test_a_number_as_text_is_the_same_number(seed, beta):
    options = Options.checked({"seed": f" {seed}\xa0", "beta": repr(beta)})
    assert (options.seed, options.beta) == (seed, beta)


def test_a_study_in_text_is_the_same_study():
    plain = {"lattice": "square", "size": 4, "U": [4, 0.5], "beta": 2, "sweeps": 1000, "windows": 64, "seed": 2}
    typed = {name: [*map(str, x)] if name == "U" else f" {x} ".upper() for name, x in plain.items()} | {"sweeps": 1e3}
    plain |= {"entropy": True, "target_error": {"m2": 0.1}, "wall_time": 5, "replicas": 2, "method": "lctaux"}
    typed |= {"entropy": "True", "target_error": {"m2": "0.1"}, "wall_time": "5", "replicas": "2", "method": "LCTAUX"}
    first, second = (read_study(keys, {"out": "a"}) for keys in (plain, typed))
    assert [(x.path, x.request.options) for x in first.points] == [(x.path, x.request.options) for x in second.points]
    assert first.wall_time == second.wall_time


def test_windows_1252_and_no_break_spaces(tmp_path, caplog):
    (tmp_path / "s.toml").write_bytes(f'{DIMER}out\xa0=\xa0"été\xa01"'.encode("cp1252"))
    assert studies.status(tmp_path / "s.toml")[0].path.parent == tmp_path / "été\xa01"
    assert "Windows-1252" in caplog.text


def test_a_stray_byte_leaves_utf_8_alone(tmp_path, caplog):
    (tmp_path / "s.toml").write_bytes(f'{DIMER}out = "été" # '.encode() + b"\x92")
    assert studies.status(tmp_path / "s.toml")[0].path.parent == tmp_path / "été" and not caplog.text


@pytest.mark.parametrize("out", ['""', '" "', "3"])
def test_a_bad_folder_names_its_key(tmp_path, out):
    (tmp_path / "s.toml").write_text(f"{DIMER}out = {out}")
    with pytest.raises(InputError, match="^out must"):
        jaxqmc.scan(tmp_path / "s.toml")


def test_a_folder_outside_ascii_in_an_ascii_locale(tmp_path):
    (tmp_path / "s.toml").write_text(f'{DIMER}out = "Größe β"', "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "jaxqmc", "scan", tmp_path / "s.toml", "--json"]
    done = subprocess.run(command, env=os.environ | locale, capture_output=True, check=True)
    assert json.loads(done.stdout)[0]["state"] == studies.status(tmp_path / "s.toml")[0].state == "finished"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("peroidic", "periodic"), ("Tdown", "t_down"), ("temp", "temperature"), ("bindr_cdw", "binder_cdw")],
)
def test_a_typing_error_gets_a_suggestion(typed, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        one_of("name", typed, [meant, "open", "binder"])


@pytest.mark.parametrize(
    ("typed", "other"),
    [
        ("antiperiodic", "periodic"),
        ("aperiodic", "periodic"),
        ("non-periodic", "periodic"),
        ("s_af_y", "s_af_z"),
        ("sxsy_nn", "sxsx_nn"),
        ("szsz_nnn", "szsz_nn"),
        ("binder_cdw", "binder"),
        ("s_sdw", "s_cdw"),
        ("m3", "m2"),
        ("float16", "float64"),
        ("ctaux", "lctaux"),
        ("trilayer", "bilayer"),
        ("theta", "beta"),
    ],
)
def test_other_physics_is_not_suggested(typed, other):
    with pytest.raises(InputError, match="choose from"):
        one_of("name", typed, [other])


def test_a_misplaced_keyword_a_formula_and_mixed_temperatures_are_explained():
    model = jaxqmc.Hubbard(jaxqmc.chain(2), U=1)
    with pytest.raises(jaxqmc.InputError, match="t_down describes the model: give it to jaxqmc.Hubbard"):
        jaxqmc.simulate(model, beta=1, t_down=0.3, method="exact")
    cell = {"vectors": [[1]], "parameters": {"w": 0.5}, "sites": [{"name": "a", "position": [0]}]}
    with pytest.raises(jaxqmc.InputError, match="not a formula such as '1-w'"):
        jaxqmc.lattice(cell | {"bonds": [{"from": "a", "to": "a", "cell": [1], "t": "1-w"}]}, 4)
    with pytest.raises(jaxqmc.InputError, match="these runs have 0.55, 0.7"):
        jaxqmc.lda([jaxqmc.simulate(model, temperature=T, method="exact") for T in (0.7, 0.55)], 0.1, 4)
