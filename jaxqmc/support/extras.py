"""The libraries that only some users install."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a library that comes with one of the package's extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        advice = f"run `pip install {module}`, or `pip install '.[{extra}]'` in a clone of jaxqmc"
        raise ModuleNotFoundError(f"this needs {module}: {advice}", name=error.name) from error
