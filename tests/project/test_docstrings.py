"""Every public function and class has a docstring that a user can work from, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest

PARTS = ("lctaux", "ctint", "limits", "operators", "plots", "scaling", "studies")
MODULES = ("jaxqmc", *(f"jaxqmc.{name}" for name in PARTS))
NOT_CONSTRUCTED = {"Lattice", "Result", "Fit"}
"""Classes that users only receive, so that the arguments of their constructors are internal."""


def public():
    """Each function, class and method by its name, once."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found.setdefault(thing, f"{module.__name__}.{name}")
    for owner, prefix in [(x, name) for x, name in found.items() if inspect.isclass(x)]:
        methods = {name: x for name, x in vars(owner).items() if inspect.isfunction(x) and not name.startswith("_")}
        found |= {x: f"{prefix}.{name}" for name, x in methods.items()}
    return {name: thing for thing, name in found.items()}


PUBLIC = public()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_arguments_and_the_result_are_explained(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    assert re.match(r".{20,}\.$", text, re.M)
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        assert "Returns:" in text or signature.return_annotation is None
        assert "Example:" in text or "." in thing.__qualname__
    elif thing.__name__ in NOT_CONSTRUCTED or issubclass(thing, BaseException):
        return
    entries = re.findall(r"^    ([\w*, ]+):", text, re.M)
    explained = {"self", *re.findall(r"\w+", " ".join(entries))}
    assert [argument for argument in inspect.signature(thing).parameters if argument not in explained] == []


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed
