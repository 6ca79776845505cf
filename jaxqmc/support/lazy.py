"""Names that a package offers, but imports only when they are first used."""

import importlib
import sys
import time
from collections.abc import Callable
from typing import Any

IMPORTED_AT = time.time()
"""When the package was imported. A file that has changed since then may not hold the code that is running."""


def exports(package: str, module: str, names: list[str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return the `__getattr__` and `__dir__` with which `package` offers the `names` of its submodule `module`."""

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{module}"), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *names})
