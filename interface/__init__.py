"""Bounds on the probability of failure when distributions are only partly known."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from imprel.backends.errors import RunError, UsageError
    from imprel.backends.result import Bound
    from imprel.comparison import Comparison
    from imprel.dsl.diagnostics import ModelError
    from imprel.loading import load_results
    from imprel.model import Model, load, parse
    from imprel.results import Distribution, Result
    from imprel.sensitivity import Sensitivity
    from imprel.sweep import Sweep
    from imprel.verdict import Verdict

__all__ = [
    "Bound",
    "Comparison",
    "Distribution",
    "Model",
    "ModelError",
    "Result",
    "RunError",
    "Sensitivity",
    "Sweep",
    "UsageError",
    "Verdict",
    "load",
    "load_results",
    "parse",
]

# Names load on first use, so that `imprel --help` does not wait for NumPy.
_HOMES = {
    "Bound": "imprel.backends.result",
    "Comparison": "imprel.comparison",
    "Distribution": "imprel.results",
    "Model": "imprel.model",
    "ModelError": "imprel.dsl.diagnostics",
    "Result": "imprel.results",
    "RunError": "imprel.backends.errors",
    "Sensitivity": "imprel.sensitivity",
    "Sweep": "imprel.sweep",
    "UsageError": "imprel.backends.errors",
    "Verdict": "imprel.verdict",
    "load": "imprel.model",
    "load_results": "imprel.loading",
    "parse": "imprel.model",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("imprel")
    if name not in _HOMES:
        raise AttributeError(f"module 'imprel' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def load_ipython_extension(shell: Any) -> None:
    """`%load_ext imprel` calls this, and gains the `%%imprel` cell magic."""
    import_module("imprel.magic").register(shell)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
