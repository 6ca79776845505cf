"""The spelling of samples and settings in files."""

import json

import h5py
import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import DATA

import jaxqmc
from jaxqmc import methods, stored_names
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.samples import Kind, Sample, control

RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)


@given(st.from_regex(r"(user_|shorter_|control_|dynamic_|slope)?[a-zé_][a-z0-9_]{0,8}", fullmatch=True))
def test_any_name_of_a_users_function_comes_back(name):
    key = Sample(name, Kind.FUNCTION)
    assert stored_names.parse(stored_names.spell(key)) == key


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (Sample("s_af_z"), "s_af_z"),
        (control("martingale"), "control_6_decisions"),
        (control("new"), "control_new"),
        (Sample("spin", Kind.CONTROL, short_chains=True), "shorter_control_4_spin"),
        (Sample("weight", Kind.DYNAMIC, short_chains=True), "shorter_dynamic_weight"),
        (Sample("energy", Kind.SLOPE, 12), "slope:12:energy"),
        (Sample("energy", Kind.SLOPE, short_chains=True), "slope:shorter:energy"),
    ],
)
def test_the_released_spellings(key, text):
    assert (stored_names.spell(key), stored_names.parse(text)) == (text, key)


@pytest.mark.parametrize("path", sorted((DATA / "format-2").glob("*.h5")), ids=lambda path: path.stem)
def test_what_a_release_wrote_is_spelt_the_same_again(path):
    with h5py.File(path) as file:
        names, settings = list(file["groups/0/bins"]), json.loads(file["groups/0"].attrs["settings"])
    assert [stored_names.spell(stored_names.parse(name)) for name in names] == names
    assert jaxqmc.load(path).settings == settings


def test_every_sample_of_lctaux_has_its_own_name_and_every_control_its_rank(x64):
    method, problem = methods.named("lctaux"), Problem(RING, projection=20.0, tau_points=3, tau_max=2.0)
    params = method.prepare(problem, method.settings(problem, {"derivatives": True}), {"mine": lambda g: g.sum()})
    _, info = jax.eval_shape(lambda: method.step(params, jax.random.key(0), method.init(params)))
    assert {key.kind for key in info.samples} == set(Kind)
    assert list(stored_names.parsed(stored_names.spelt(info.samples))) == list(info.samples)
    measured = {control(key.name) for key in info.samples if key.kind is Kind.CONTROL}
    assert measured == set(methods.readout("lctaux").controls)
