"""How samples and settings are spelt in files, in JSON and in the results of the public `step` functions.

These spellings are released, so they never change, even where the code has since found a clearer word. Nothing else in
the package knows them.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from jaxqmc.sampling.samples import Kind, Sample
from jaxqmc.sampling.settings import Settings

_Value = TypeVar("_Value")

_PREFIXES = {Kind.CONTROL: "control_", Kind.DYNAMIC: "dynamic_", Kind.FUNCTION: "user_", Kind.EXCESS: "excess_"}
_SHORT_CHAINS = "shorter_"
_SLOPE, _SHORT_ROWS = "slope", "shorter"
_CONTROLS = {
    "anisotropy": "1_anisotropy",
    "origin_order": "2_origin",
    "potential": "2_potential",
    "origin_weight": "3_origin",
    "weight": "3_weight",
    "kinetic": "4_kinetic",
    "spin": "4_spin",
    "energy": "5_energy",
    "martingale": "6_decisions",
    "proposals": "7_proposals",
    "origin_transverse": "8_origin",
}
"""Control variates that are not stored under their own names. A new one needs no entry."""
_CONTROLS_BY_STORED_NAME = {stored: name for name, stored in _CONTROLS.items()}
_SETTINGS = {"short_chains": "companions", "measured_slots": "probes"}
"""Settings that are not stored under their own names."""


def spell(key: Sample) -> str:
    """The stored name of a sample, such as `shorter_dynamic_weight` or `slope:1:energy`."""
    if key.kind is Kind.SLOPE:
        return f"{_SLOPE}:{_SHORT_ROWS if key.short_chains else key.row}:{key.name}"
    name = _CONTROLS.get(key.name, key.name) if key.kind is Kind.CONTROL else key.name
    return _SHORT_CHAINS * key.short_chains + _PREFIXES.get(key.kind, "") + name


def parse(text: str) -> Sample:
    """The sample with this stored name. This undoes `spell`."""
    if text.startswith(f"{_SLOPE}:"):
        _, row, name = text.split(":", 2)
        return Sample(name, Kind.SLOPE, short_chains=True) if row == _SHORT_ROWS else Sample(name, Kind.SLOPE, int(row))
    short_chains, text = text.startswith(_SHORT_CHAINS), text.removeprefix(_SHORT_CHAINS)
    kind = next((kind for kind, prefix in _PREFIXES.items() if text.startswith(prefix)), Kind.PLAIN)
    name = text.removeprefix(_PREFIXES.get(kind, ""))
    name = _CONTROLS_BY_STORED_NAME.get(name, name) if kind is Kind.CONTROL else name
    return Sample(name, kind, short_chains=short_chains)


def spelt(samples: Mapping[Sample, _Value]) -> dict[str, _Value]:
    return {spell(key): x for key, x in samples.items()}


def parsed(samples: Mapping[str, _Value]) -> dict[Sample, _Value]:
    return {parse(text): x for text, x in samples.items()}


def settings_as_dict(settings: Settings) -> dict[str, Any]:
    """The settings as JSON values under their stored names."""
    return {_SETTINGS.get(name, name): value for name, value in settings.in_use().items()}


def settings_from_dict(kind: type[Settings], values: Mapping[str, Any]) -> Settings:
    """The settings of the class `kind` that `settings_as_dict` gave as `values`."""
    stored = {field.name: _SETTINGS.get(field.name, field.name) for field in dataclasses.fields(kind)}
    return kind(**{name: values[key] for name, key in stored.items() if key in values})
