"""A program written against an earlier release keeps working: the interface may grow, but loses and changes nothing."""

import json

import interface
import pytest
from released import FIRST, SECOND

import jaxqmc
from jaxqmc import studies
from jaxqmc.runs.options import Options
from jaxqmc.runs.planning import Request

PINNED = [json.loads((release / "interface.json").read_text()) for release in (FIRST, SECOND)]


def breaches(old, new):
    """The arguments for which a call of the signature `old` would now fail, or mean something else."""
    places = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    found = []
    for index, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            kept = any(other == kind for _, other, _ in new)
        elif kept := name in places:
            now_index, now_kind, now_default = places[name]
            kept = now_kind in (kind, "POSITIONAL_OR_KEYWORD") and default in (None, now_default)
            kept &= kind == "KEYWORD_ONLY" or now_index == index
        found += [] if kept else [name]
    known = [name for name, _, _ in old]
    return found + [name for name, kind, default in new if not (name in known or default or kind.startswith("VAR"))]


def test_a_breach_is_recognised():
    def released(a, b=1, *, c=2): ...

    def found(function):
        return breaches(interface.signature(released), interface.signature(function))

    assert found(lambda a=0, b=1, c=2, d=3: 0) == []
    assert found(lambda a, d=3, b=1, *, c=2: 0) == found(lambda a, b=2, *, c=2: 0) == ["b"]
    assert found(lambda a, b=1, *, d: 0) == ["c", "d"]


def test_names_and_arguments():
    now = interface.signatures()
    # The default method is now chosen by the model. It is still lctaux for every model that the releases could build.
    now["jaxqmc.simulate"] = [[*x[:2], "'lctaux'"] if x[0] == "method" else x for x in now["jaxqmc.simulate"]]
    assert Request.of(jaxqmc.Hubbard(jaxqmc.chain(4), 4.0), Options(beta=1.0)).method == "lctaux"
    for pinned in PINNED:
        assert {name: found for name, old in pinned["signatures"].items() if (found := breaches(old, now[name]))} == {}


def test_errors_keep_their_bases_and_a_status_its_fields():
    assert issubclass(jaxqmc.InputError, ValueError) and issubclass(jaxqmc.RunError, RuntimeError)
    assert issubclass(jaxqmc.Interrupted, KeyboardInterrupt)
    assert studies.Status._fields == ("path", "state", "result", "cause")


def test_attributes():
    things = interface.instances()
    listed = [(kind, name) for pinned in PINNED for kind, names in pinned["attributes"].items() for name in names]
    assert [(kind, name) for kind, name in listed if not hasattr(things[kind], name)] == []


def test_flags():
    now = interface.flags()
    for flags in (pinned["flags"] for pinned in PINNED):
        for flag, (count, repeats, required) in flags.items():
            assert now[flag][0] == count and now[flag][1] >= repeats and now[flag][2] <= required, flag
        commands = {flag.split()[0] for flag in flags}
        assert [x for x in now.keys() - flags.keys() if now[x][2] and x.split()[0] in commands] == []


@pytest.mark.parametrize(
    "outputs",
    [pytest.param(x, marks=pytest.mark.slow if x is interface.benchmark_outputs else ()) for x in interface.OUTPUTS],
)
def test_json_keys_and_csv_columns(outputs):
    for name, now in outputs().items():
        released = [pinned["outputs"][name] for pinned in PINNED if name in pinned["outputs"]]
        assert released, f"no release has pinned {name}"
        for old in released:
            assert sorted(set(old) - set(now)) == [], name
            if name.startswith("csv"):
                assert [column for column in now if column in old] == old
