"""A result's derivatives as nested dictionaries, whose missing keys say why they are missing."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from jaxqmc.derivatives import labels
from jaxqmc.statistics.estimate import Estimate


class _Fallback(dict[str, Any]):
    """A dictionary that asks `find` for a key that it does not list. That gives a value, or raises a `KeyError`."""

    def __init__(self, listed: Mapping[str, Any], find: Callable[[str], Any]) -> None:
        super().__init__(listed)
        self._find = find

    def __missing__(self, key: str) -> Any:
        return self._find(key)

    def get(self, key: str, default: Any = None) -> Any:
        try:
            return self[key]
        except KeyError:
            return default

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self.get(key) is not None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def nested(estimates: Mapping[str, Estimate], find: Callable[[str], Estimate]) -> dict[str, dict[str, Estimate]]:
    """The derivatives among the `estimates`, by parameter and observable. `find` looks up any name in the result.

    The temperature can be looked up, but is not listed beside β, so that a loop meets each parameter once.
    """
    stored = labels.by_parameter(estimates)

    def slope(parameter: str, name: str) -> Estimate:
        return find(labels.label(name, parameter))

    def along(parameter: str) -> dict[str, Estimate]:
        # For a parameter that the run lacks, the energy's derivative raises the error that says why.
        names = stored.get("beta" if parameter == "temperature" else parameter, ["energy"])
        return _Fallback({name: slope(parameter, name) for name in names}, partial(slope, parameter))

    return _Fallback({parameter: along(parameter) for parameter in stored}, along)
