"""Bounds on the probability of failure when distributions are only partly known."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from imprel.backends.errors import RunError, UsageError
    from imprel.backends.result import Bound
    from imprel.dsl.diagnostics import ModelError
    from imprel.model import Model, load, parse
    from imprel.results import Distribution, Result

__all__ = [
    "Bound",
    "Distribution",
    "Model",
    "ModelError",
    "Result",
    "RunError",
    "UsageError",
    "load",
    "parse",
]

# Names load on first use, so that `imprel --help` does not wait for NumPy.
_HOMES = {
    "Bound": "imprel.backends.result",
    "Distribution": "imprel.results",
    "Model": "imprel.model",
    "ModelError": "imprel.dsl.diagnostics",
    "Result": "imprel.results",
    "RunError": "imprel.backends.errors",
    "UsageError": "imprel.backends.errors",
    "load": "imprel.model",
    "parse": "imprel.model",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("imprel")
    if name not in _HOMES:
        raise AttributeError(f"module 'imprel' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
