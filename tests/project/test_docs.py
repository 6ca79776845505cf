"""The manual's examples run, and its links lead somewhere."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), namespace)
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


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
