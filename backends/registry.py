"""The backends by name. Each module defines `BACKEND`, and is imported on first use."""

from importlib import import_module

from imprel.backends.backend import Backend
from imprel.backends.errors import UsageError
from imprel.dsl.suggestions import did_you_mean

MODULES = {
    "auto": "imprel.backends.auto",
    "mc": "imprel.backends.sampling.monte_carlo",
    "qmc": "imprel.backends.sampling.quasi_monte_carlo",
    "subset": "imprel.backends.sampling.subset",
    "importance": "imprel.backends.sampling.importance",
    "kriging": "imprel.backends.kriging.backend",
    "ipm": "imprel.backends.convex.ipm.backend",
    "lp": "imprel.backends.convex.lp.backend",
}


def find_backend(name: str) -> Backend:
    if not isinstance(name, str) or name not in MODULES:
        hint = did_you_mean(str(name), MODULES) or f"choose from {', '.join(MODULES)}"
        raise UsageError(f"there is no backend `{name}`; {hint}")
    backend: Backend = import_module(MODULES[name]).BACKEND
    return backend
