"""Every study runs at its smallest scale, and every figure is drawn."""

import importlib
from pathlib import Path

import pytest

from jaxqmc import studies

FOLDER = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def reproduce(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module("reproduce")


@pytest.mark.slow
@pytest.mark.platforms
def test_smoke_scale(reproduce, tmp_path):
    for name in reproduce.NAMES:
        reproduce.run(name, "smoke", None, tmp_path, workers=1, chains=1)
        reproduce.draw(name, tmp_path)
    assert {path.stem for path in (tmp_path / "figures").glob("*.png")} == set(reproduce.NAMES)


@pytest.mark.parametrize("scale", ["workstation", "paper"])
def test_the_larger_scales_are_valid_studies(reproduce, tmp_path, scale):
    for name in reproduce.NAMES:
        for study in importlib.import_module(name).studies(scale).values():
            assert {point.state for point in studies.status(study, out=tmp_path)} == {"new"}
