"""The manual's examples run, and its links lead somewhere."""

import importlib
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
JAX = ROOT / "docs" / "jax.md"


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


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page != JAX], ids=lambda page: page.name)
def test_examples_run(page, run):
    run(page)


@pytest.mark.slow
@pytest.mark.platforms
def test_the_examples_in_jax_find_what_they_promise(run):
    try:
        made = run(JAX)
    finally:
        jax.config.update("jax_enable_x64", False)
    critical = made["fit"]["critical_point"]
    assert abs(critical.value - 0.142) < 3 * critical.error < 0.025
    assert jax.tree.map(float, made["found"]) == pytest.approx({"temperature": 0.4, "t_down": 0.3}, abs=0.02)
    assert made["result"].problem.model.U == 3 and not made["result"].warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.M | re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_equation_is_named_by_the_function_that_the_theory_points_to():
    text = (ROOT / "docs" / "theory.md").read_text("utf-8")
    tags = re.findall(r"\\tag\{(\d+)\}", text)
    assert tags == [str(number) for number in range(1, len(tags) + 1)]
    rows = re.findall(r"^\| (\(\d.*) \| (`.*`) \|$", text, re.M)
    assert len(rows) > 15
    for equations, functions in rows:
        for module, name in re.findall(r"`([\w.]+)\.(\w+)`", functions):
            docstring = getattr(importlib.import_module(f"jaxqmc.lctaux.{module}"), name).__doc__
            assert all(number in docstring for number in re.findall(r"\(\d+\)", equations)), name
