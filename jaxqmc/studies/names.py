"""The names of a study's files. Each depends on its point alone, never on the rest of the grid."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from jaxqmc import methods
from jaxqmc.record import AUTO
from jaxqmc.runs.options import ModelOptions, Options, defaults
from jaxqmc.runs.planning import Request

_DEFAULTS = defaults(ModelOptions) | defaults(Options) | {"method": "lctaux"}
_LONGEST_LABEL = 60
"""The label of a user's lattice is cut to so many characters, so that any file system takes the name."""


def file_name(request: Request, scanned: dict[str, Any]) -> str:
    """The name of a point's file. `scanned` holds the sampler's options that tell points apart."""
    options = request.options
    values = request.problem.to_dict()
    values.update(method=methods.public_name(request.method), seed=options.seed)
    if options.density is not None:
        del values["mu"]
    if options.projection == AUTO:
        values["projection"] = AUTO
    if "operators" in values:
        values["operators"] = hashlib.sha256(json.dumps(values["operators"], sort_keys=True).encode()).hexdigest()[:10]
    if values.pop("currents", False):
        values["currents"] = ""
    words = [_lattice(values.pop("lattice"), values.pop("size"), values.pop("set", {}), values.pop("cell", None))]
    for name, value in (values | scanned).items():
        if value is not None and value != _DEFAULTS.get(name):
            words.append(value.replace(",", "-") if name in ("boundary", "method") else _word(name, value))
    return "_".join(words) + ".h5"


def _word(name: str, value: Any) -> str:
    return name.replace("_", "") + (f"{value + 0:.12g}" if isinstance(value, float) else str(value))


def _lattice(name: str, size: str, parameters: dict[str, float], cell: dict[str, Any] | None) -> str:
    """The user's own names may be anything, so they only label a digest of the cell and its parameters."""
    words = {key: _word(key, value) for key, value in sorted(parameters.items())}
    label = "_".join([name + size, *words.values()])
    if cell is None:
        return label
    digest = hashlib.sha256(json.dumps([name, size, cell, words], sort_keys=True).encode()).hexdigest()[:10]
    safe = re.sub(r"[^A-Za-z0-9_.-]", "", label).lstrip(".-")
    return f"{safe[:_LONGEST_LABEL]}_{digest}"


def own_seed(path: Path) -> int:
    """A run's random keys follow from its problem, method and seed, so all else enters through the seed."""
    return int.from_bytes(hashlib.sha256(path.name.encode()).digest()[:6])


def replica(path: Path, number: int) -> Path:
    """The first replica is the point's own file, so that a study can be given more of them later."""
    return path if number == 1 else path.with_suffix(f".replica{number}.h5")


def first_replica(path: Path) -> Path:
    return path.with_name(re.sub(r"(?<=.)\.replica\d+\.h5$", ".h5", path.name))
