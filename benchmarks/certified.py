"""The `certified` backend: whether its enclosures hold, how narrow they are, and their cost."""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

import imprel
from benchmarks.common import EXAMPLES, SIDES, Table
from benchmarks.generated.cases import generate
from benchmarks.generated.judge import Outcome, judge

CASES: dict[str, dict[str, Any]] = json.loads((EXAMPLES / "certified.json").read_text("utf-8"))
WIDTH = 0.05
SECONDS = 10
# The references have four digits or more.
ROUNDED = 5e-4
SEEDS = 500
KINDS = (
    *("solve", "cdf", "exceedance", "quantile", "precise", "free", "parametric", "interval"),
    *("fuzzy", "evidence", "copula", "shared_load", "shared_parameter", "island"),
)


def width_of(bound: imprel.Bound) -> float:
    low, high = bound.ci
    return (high - low) / low if low else float("inf")


def percent(width: float) -> str:
    return f"{width:.1%}" if width < 10 else "over 1000%"


def holds(bound: imprel.Bound, reference: float) -> bool:
    return bound.ci[0] <= reference * (1 + ROUNDED) and reference * (1 - ROUNDED) <= bound.ci[1]


def timed(text: str) -> tuple[imprel.Result, float]:
    started = time.process_time()
    result = imprel.parse(text).solve("certified", max_seconds=SECONDS)
    return result, time.process_time() - started


def case_row(name: str, case: dict[str, Any]) -> list[str]:
    result, seconds = timed(case["model"])
    bounds = [(getattr(result, side), case[side]) for side in SIDES]
    held = sum(holds(bound, truth) for bound, truth in bounds)
    widths = " / ".join(percent(width_of(bound)) for bound, _ in bounds)
    return [f"`{name}`", widths, f"{seconds:.2f}", f"{held} of 2"]


def generated(seeds: Sequence[int]) -> Iterator[Outcome]:
    """Without the means, the moments and the unknown copulas, which it refuses."""
    for seed in seeds:
        if not {"mean", "moments", "unknown_copula"} & set((case := generate(seed)).kinds):
            yield judge(case, "certified", max_seconds=SECONDS)


def kind_row(kind: str, outcomes: Sequence[Outcome]) -> list[str]:
    held = sum(not (each.count("outside") or each.count("raised")) for each in outcomes)
    narrow = sum(each.converged for each in outcomes) / len(outcomes)
    seconds = median(each.seconds for each in outcomes)
    return [kind, str(len(outcomes)), str(held), f"{narrow:.1%}", f"{seconds:.2f}"]


def tangled(count: int) -> str:
    """A ring of products, so that every variable is in two terms and none is normal."""
    ring = " + ".join(f"x[{at + 1}]*x[{(at + 1) % count + 1}]^2" for at in range(count))
    limit = count + 1.5 * count**0.5
    return f"x[1..{count}] ~ lognormal(median=1, log_sd=0.1)\nlimit g = {limit:.3f} - ({ring})"


def separable(count: int) -> str:
    return f"x[1..{count}] ~ gumbel_max(mean=0, sd=1)\nlimit g = {5 * count**0.5:.3f} - sum(x)"


def growth_row(count: int) -> list[str]:
    found = [timed(make(count)) for make in (tangled, separable)]
    cells = ((percent(width_of(result.upper)), f"{seconds:.2f}") for result, seconds in found)
    return [str(count), *(each for pair in cells for each in pair)]


def tables() -> list[Table]:
    groups: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in generated(range(SEEDS)):
        for kind in ("**All**", *outcome.case.kinds):
            groups[kind].append(outcome)
    return [
        Table(
            "Guaranteed enclosures",
            "The cases of `examples/certified.json`. The width of the lower / upper enclosure, "
            "where 5% is asked for, and the CPU time with compiling.",
            ("Case", "Width", "Seconds", "Enclosures that hold"),
            [case_row(name, case) for name, case in CASES.items()],
        ),
        Table(
            "Enclosures of generated models",
            f"The first {SEEDS:,} seeds, without what it refuses, with {SECONDS} s for each. "
            "The references are allowed their own error of 1e-5.",
            ("Kind", "Models", "Both enclosures hold", "Reach 5%", "Median s"),
            [kind_row(kind, groups[kind]) for kind in ("**All**", *KINDS)],
        ),
        Table(
            "Growth of enclosures",
            "Tangled: a ring `x1*x2^2 + x2*x3^2 + ...` of lognormals, which nothing separates. "
            f"Separable: a sum of Gumbels. Each run stops at a width of 5% or after {SECONDS} s.",
            ("Variables", "Tangled: width", "Seconds", "Separable: width", "Seconds"),
            [growth_row(count) for count in (2, 3, 4, 5, 6, 7, 8, 10, 20, 100)],
        ),
    ]
