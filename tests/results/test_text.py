"""The report of one run leads with what matters, and marks what a warning concerns."""

import dataclasses

import pytest
from reference import DATA

import jaxqmc
from jaxqmc import RunWarning
from jaxqmc.observables.catalogue import CATALOGUE, MEANINGS
from jaxqmc.results import tables
from jaxqmc.results.result import record_of
from jaxqmc.run_warnings import WarningKind


def rows(text):
    return {line.split()[0]: line for line in text.split("\n\n")[1].splitlines()[1:]}


def with_warning(*names):
    run, summary = record_of(jaxqmc.load(DATA / "format-3" / "worm.h5"))
    warning = RunWarning(WarningKind.HEAVY_TAILS, "Beware.", names)
    return jaxqmc.Result(run, dataclasses.replace(summary, warnings=[warning]))


@pytest.mark.parametrize(
    ("model", "shown", "hidden"),
    [
        ({"U": 4}, {"energy", "s_af_z", "binder"}, {"s_cdw", "density", "m4", "kinetic_up"}),
        ({"U": -4}, {"energy", "s_cdw", "s_pair", "binder_cdw"}, {"s_af_z", "binder"}),
        ({"U": 4, "mu": -1}, {"density", "compressibility", "szsz_nn"}, {"s_cdw", "m2"}),
    ],
)
def test_the_rows_follow_the_model(model, shown, hidden):
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(2), **model), temperature=0.12, method="exact")
    text = str(result)
    assert shown <= rows(text).keys() and not hidden & rows(text).keys()
    assert all(name in text.split("Further scalars")[1] for name in hidden)
    assert shown | hidden <= rows(tables.as_text(result, verbose=True)).keys()
    assert "temperature = 0.12" in text and "beta" not in text


def test_what_the_user_asked_for_is_shown():
    assert {"dimers", "chi_dimers", "chi_current"} <= rows(str(jaxqmc.load(DATA / "format-3" / "operators.h5"))).keys()


def test_diagnostics_and_settings_need_verbose():
    result = with_warning("binder")
    short, long = (tables.as_text(result, verbose) for verbose in (False, True))
    for words in ("R-hat", "tail is the exponent", "measured_slots", "rounding drift", "green_up_tau"):
        assert words in long and words not in short


def test_the_rows_of_a_warning_are_marked():
    text = str(with_warning("binder", "s_pair"))
    assert [name for name, line in rows(text).items() if "! heavy tails" in line] == ["binder"]
    assert "s_pair!" in text and "s_cdw!" not in text
    assert all("!" in line for line in rows(str(with_warning())).values())


def test_a_result_in_a_list_takes_one_line():
    model = "chain 4 (periodic), U = 2, t_up = 1, t_down = 0.5, beta = 2 (T = 0.5)"
    assert repr([with_warning()]) == f"[<Result of {model}: lctaux, 120 sweeps, 1 warning(s)>]"


def test_every_scalar_has_a_meaning():
    assert {name for name, x in CATALOGUE.items() if not x.axes} | {"expansion_order"} == MEANINGS.keys()
