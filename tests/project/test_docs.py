"""The examples of the README and the reference pages run, and the manual's links lead somewhere."""

import importlib
import re
from pathlib import Path

import jax
import pytest

import jaxqmc

ROOT = Path(__file__).parents[2]
REFERENCE = sorted((ROOT / "docs" / "reference").glob("*.md"))
JAX = ROOT / "docs" / "reference" / "jax.md"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the examples of a page, and returns their variables."""

    def run(page):
        monkeypatch.chdir(tmp_path)
        namespace = {"__name__": "__main__"}
        for code in examples(page):
            exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert printed and not re.search(r"\bnan\b", printed)
        return namespace

    return run


@pytest.mark.parametrize("page", [page for page in REFERENCE if examples(page) and page != JAX], ids=name_of)
def test_examples_run(page, run):
    run(page)


@pytest.fixture
def restored_precision():
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.slow
@pytest.mark.platforms
def test_the_examples_in_jax_find_what_they_promise(run, restored_precision):
    made = run(JAX)
    assert made["out"].valid and made["result"].problem.model.U == 3 and not made["result"].warnings


@pytest.mark.slow
@pytest.mark.platforms
def test_the_readme_runs(run, restored_precision):
    made = run(ROOT / "README.md")
    exact = jaxqmc.simulate(made["model"], beta=2, method="exact")["double_occupancy"].mean
    assert made["doublons"](4.0) == pytest.approx(exact, abs=0.005)


def test_the_citation_names_this_version():
    assert f"version: {jaxqmc.__version__}" in (ROOT / "CITATION.cff").read_text("utf-8").splitlines()


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *sorted((ROOT / "docs").rglob("*.md"))], ids=name_of)
def test_links_lead_to_files(page):
    """This is how GitHub follows them. `make docs` checks those of the site, with their anchors."""
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.M | re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_source_names_pages_that_exist():
    source = " ".join(path.read_text("utf-8") for path in (ROOT / "jaxqmc").rglob("*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert len(named) > 5 and [name for name in named if not (ROOT / name).exists()] == []


def test_each_equation_is_named_by_the_function_that_the_theory_points_to():
    text = (ROOT / "docs" / "reference" / "theory.md").read_text("utf-8")
    tags = re.findall(r"\\qquad \((\d+)\)", text)
    assert len(tags) > 40 and tags == [str(number) for number in range(1, len(tags) + 1)]
    rows = re.findall(r"^\| (\(\d.*) \| (`.*`) \|$", text, re.M)
    assert len(rows) > 15
    for equations, functions in rows:
        for module, name in re.findall(r"`([\w.]+)\.(\w+)`", functions):
            docstring = getattr(importlib.import_module(f"jaxqmc.lctaux.{module}"), name).__doc__
            assert all(number in docstring for number in re.findall(r"\(\d+\)", equations)), name
