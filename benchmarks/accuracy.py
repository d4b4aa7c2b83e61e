"""Every reference case, by every backend that takes it."""

import time

import imprel
from benchmarks.common import EXPECTED, SIDES, Table, deviation, example

BACKENDS = ("auto", "mc", "qmc", "subset", "importance", "kriging", "ipm", "lp")
_SECONDS = 10


def _answer(name: str, backend: str) -> imprel.Result | None:
    model, case = example(name), EXPECTED[name]
    options = {"seed": 1, "max_seconds": None if backend == "auto" else _SECONDS}
    try:
        if "mean_of" in case:
            return model.mean(case["mean_of"], backend, **options)
        return model.solve(backend, **options)
    except imprel.UsageError:
        return None


def _cell(name: str, result: imprel.Result | None) -> str:
    if result is None:
        return "–"
    case = EXPECTED[name]
    truths = case.get("relaxed") if result.relaxed else [case[side] for side in SIDES]
    if truths is None:
        return "relaxed"
    errors = (
        deviation(getattr(result, side).value, truth)
        for side, truth in zip(SIDES, truths, strict=True)
    )
    return " / ".join(errors) + " r" * result.relaxed + " u" * (not result.converged)


def tables() -> list[Table]:
    rows = []
    for name in EXPECTED:
        started = time.perf_counter()
        default = _answer(name, "auto")
        seconds = time.perf_counter() - started
        others = (_cell(name, _answer(name, backend)) for backend in BACKENDS[1:])
        rows.append([f"`{name}`", f"{seconds:.1f}", _cell(name, default), *others])
    method = (
        "Deviation of the lower / upper bound from `examples/expected.json`, with default options "
        f"and seed 1. The time is that of `auto`, compiling included; the others get {_SECONDS} s. "
        "`u`: the result says it is unconverged. `r`: relaxed, and set against the relaxation's "
        "reference, if there is one. `–`: refused. A reference of 0 shows the value itself."
    )
    return [Table("Accuracy by backend", method, ["Case", "Seconds", *BACKENDS], rows)]
