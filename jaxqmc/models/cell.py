"""A unit cell with its bonds. It is checked as it is read from the keys of a lattice file."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Complex, Real
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.support.errors import InputError, finite, one_of

Factor = float | str
"""A site energy, or a factor on a hopping or on U: a number, or the name of a parameter with an optional minus sign."""
Vector = tuple[float, ...]

_MOST_SITES = 10_000
"""A larger cell is refused. Each bin of each correlation function would hold a matrix of this order, or 800 MB."""
_RESERVED_NAMES = {
    *("lattice", "cell", "size", "sites", "boundary", "U", "t_up", "t_down"),
    *("beta", "temperature", "projection", "method", "seed", "sweeps"),
}
"""Tables and figures use these names for the options of a run, so no parameter of a cell may have one."""
_COMPLEX = re.compile(r"[-+\d.e() *]*\d[ *]*[ij][-+\d.e() ]*|[-+]?[ij]|.*exp\(.*")
"""This matches text such as "1j", "0.5 + 0.5i" or "exp(i*pi/4)", so that the error can say that it is complex."""


class Site(NamedTuple):
    """A site of a cell, with its Cartesian position, its factor on the model's U, and its energy for each spin."""

    name: str
    position: Vector
    U: Factor
    energy_up: Factor
    energy_down: Factor

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of a lattice file. An energy that is zero is left out."""
        energies = {"energy_up": self.energy_up, "energy_down": self.energy_down}
        keys = {"name": self.name, "position": list(self.position), "U": self.U}
        return keys | {name: x for name, x in energies.items() if x}


class Bond(NamedTuple):
    """A bond from the site `start` in the cell R to the site `end` in the cell R + `step`."""

    start: int
    end: int
    step: tuple[int, ...]
    t_up: Factor
    t_down: Factor


@dataclass(frozen=True)
class Cell:
    """A unit cell: its primitive vectors, its sites and bonds, and the default values of its named parameters.

    Vectors and positions have the same number of components. That may exceed the number of vectors, as in a bilayer.
    """

    vectors: tuple[Vector, ...]
    sites: tuple[Site, ...]
    bonds: tuple[Bond, ...]
    defaults: Mapping[str, float]

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> "Cell":
        """Build a cell from the keys of a lattice file, or raise an `InputError` that names the faulty entry."""
        keys = _table("the cell", keys, ("vectors", "sites", "bonds"), ("parameters",))
        defaults = _parameters(keys.get("parameters", {}))
        vectors = [_vector("a vector", row) for row in _list("vectors", keys["vectors"])]
        if len(listed := _list("sites", keys["sites"])) > _MOST_SITES:
            raise InputError(f"a cell may have {_MOST_SITES} sites, not {len(listed)}")
        sites = [_site(f"site {n}", entry, defaults) for n, entry in enumerate(listed, 1)]
        names = {site.name: index for index, site in enumerate(sites)}
        if repeated := [name for name, count in Counter(site.name for site in sites).items() if count > 1]:
            raise InputError(f"two sites have the name {repeated[0]!r}")
        if len(set(map(len, vectors))) > 1 or len({len(site.position) for site in sites}) > 1:
            raise InputError("every vector needs the same number of components, and so does every position")
        if len(vectors) > 3 or np.linalg.matrix_rank(vectors) < len(vectors):
            raise InputError("vectors must be one to three independent vectors, such as [[1, 0], [0, 1]]")
        space = max(len(vectors[0]), len(sites[0].position))
        entries = enumerate(_list("bonds", keys["bonds"]), 1)
        cell = cls(
            tuple(_padded(vector, space) for vector in vectors),
            tuple(site._replace(position=_padded(site.position, space)) for site in sites),
            tuple(_bond(f"bond {n}", entry, names, len(vectors), defaults) for n, entry in entries),
            defaults,
        )
        seen: dict[tuple[int, int, tuple[int, ...]], int] = {}
        for index, (start, end, step, *_) in enumerate(cell.bonds):
            first = seen.setdefault(min((start, end, step), (end, start, tuple(-x for x in step))), index)
            if first != index:
                raise InputError(
                    f"{cell.label(first)} is listed twice, again as {cell.label(index)}: a bond holds both directions"
                )
        return cell

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of a lattice file. `parameters` is left out, since the lattice holds their values."""
        names = [site.name for site in self.sites]
        return {
            "vectors": [list(vector) for vector in self.vectors],
            "sites": [site.to_dict() for site in self.sites],
            "bonds": [
                {"from": names[start], "to": names[end], "cell": list(step), "t_up": up, "t_down": down}
                for start, end, step, up, down in self.bonds
            ],
        }

    def label(self, index: int) -> str:
        """Describe the bond with this index for an error message."""
        start, end, step, *_ = self.bonds[index]
        return f"bond {index + 1} (from {self.sites[start].name!r} to {self.sites[end].name!r}, cell {list(step)})"

    def values(self, chosen: Mapping[str, Any]) -> dict[str, float]:
        """Return the parameters that the cell uses, with the `chosen` values in place of the defaults."""
        factors = [x for site in self.sites for x in (site.U, site.energy_up, site.energy_down)]
        factors += [t for bond in self.bonds for t in (bond.t_up, bond.t_down)]
        used = {factor.removeprefix("-") for factor in factors if isinstance(factor, str)}
        values = {name: value for name, value in self.defaults.items() if name in used}
        names = [_known(str(spelling).strip().replace("-", "_"), self.defaults) for spelling in chosen]
        for name, value in zip(names, chosen.values(), strict=True):
            if names.count(name) > 1:
                raise InputError(f"the parameter {name} is set twice, in two spellings")
            if name not in used:
                raise InputError(f"setting {name} would change nothing: no bond or site uses it")
            values[name] = _number(f"the parameter {name}", value)
        return values


def evaluate(factor: Factor, values: Mapping[str, float]) -> float:
    """Return a factor as a number, given the `values` of the cell's parameters."""
    if not isinstance(factor, str):
        return factor
    return -values[factor[1:]] if factor.startswith("-") else values[factor]


def _site(where: str, entry: object, defaults: Mapping[str, float]) -> Site:
    keys = _table(where, entry, ("name", "position"), ("U", "energy", "energy_up", "energy_down"))
    position = _vector(f"the position of {where}", keys["position"])
    strength = _factor(f"U of {where}", keys.get("U", 1.0), defaults)
    energies = (_factor(f"the energy of {where}", x, defaults) for x in _by_spin(where, keys, "energy", 0))
    return Site(str(keys["name"]).strip(), position, strength, *energies)


def _bond(where: str, entry: object, names: dict[str, int], dimension: int, defaults: Mapping[str, float]) -> Bond:
    keys = _table(where, entry, ("from", "to"), ("cell", "t", "t_up", "t_down"))
    ends = [one_of(f"site in {where},", str(keys[key]).strip(), names) for key in ("from", "to")]
    start, end = (names[name] for name in ends)
    step = _vector(f"the cell of {where}", keys.get("cell", [0] * dimension))
    if len(step) != dimension or any(x % 1 or abs(x) > 1000 for x in step):
        raise InputError(f"the cell of {where} must be {dimension} whole number(s) of vectors, not {keys['cell']!r}")
    if start == end and not any(step):
        raise InputError(f"{where} joins {ends[0]!r} to itself: give the cell in which it ends")
    up, down = (_factor(f"the hopping of {where}", t, defaults) for t in _by_spin(where, keys, "t", 1))
    return Bond(start, end, tuple(map(int, step)), up, down)


def _by_spin(where: str, keys: Mapping[str, Any], name: str, default: float) -> list[Any]:
    """The values for ↑ and ↓ of a key that is given either for both spins or for each."""
    each = f"{name}_up", f"{name}_down"
    if name in keys and keys.keys() & each:
        raise InputError(f"{where} must have either {name}, or {each[0]} and {each[1]}")
    return [keys.get(key, keys.get(name, default)) for key in each]


def _parameters(table: object) -> dict[str, float]:
    if not isinstance(table, Mapping):
        raise InputError(f"parameters must be a table such as {{ V = 0.5 }}, not {table!r}")
    for name in table:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"the name of a parameter has letters, digits and underscores, unlike {name!r}")
        if name in _RESERVED_NAMES:
            raise InputError(f"the name {name!r} is taken by an option of a run: give the parameter another")
    return {name: _number(f"the parameter {name}", value) for name, value in table.items()}


def _known(name: str, defaults: Mapping[str, float]) -> str:
    if not defaults:
        raise InputError(f"unknown parameter {name!r}: this lattice has no parameters")
    return one_of("parameter", name, defaults)


def _factor(what: str, value: object, defaults: Mapping[str, float]) -> Factor:
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        name = text.removeprefix("-")
        if name in defaults or (name.isidentifier() and not _COMPLEX.fullmatch(name)):
            return text.removesuffix(name) + _known(name, defaults)
        if defaults.keys() & set(re.findall(r"\w+", text)):
            raise InputError(f"{what} may be a number or a parameter, but not a formula such as {value!r}")
    return _number(what, value)


def _number(what: str, value: object) -> float:
    imaginary = isinstance(value, Complex) and not isinstance(value, Real)
    if imaginary or (isinstance(value, str) and _COMPLEX.fullmatch(value.strip())):
        raise InputError(f"{what} is complex ({value!r}), but must be real")
    if isinstance(value, list | tuple):
        raise InputError(f"{what} must be one real number, not a list or a complex number: {value!r}")
    try:
        value = float(value.replace("−", "-")) if isinstance(value, str) else value
    except ValueError:
        raise InputError(f"{what} must be a real number such as 0.5, not {value!r}") from None
    return finite(what, value) + 0.0


def _vector(what: str, value: object) -> Vector:
    return tuple(_number(f"each component of {what}", x) for x in _list(what, value))


def _padded(vector: Vector, length: int) -> Vector:
    return vector + (0.0,) * (length - len(vector))


def _list(what: str, value: object) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"{what} must be a list in [brackets] that is not empty, not {value!r}")
    return list(value)


def _table(what: str, value: object, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
    """Return a table with its keys in their usual spelling, and refuse unknown or missing keys."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table with the keys {', '.join(required)}, not {value!r}")
    keys = {one_of(f"key in {what},", str(key).replace("-", "_"), required + optional): x for key, x in value.items()}
    if len(keys) < len(value):
        raise InputError(f"{what} has a key twice, in two spellings")
    if missing := [key for key in required if key not in keys]:
        raise InputError(f"{what} needs {' and '.join(missing)}")
    return keys
