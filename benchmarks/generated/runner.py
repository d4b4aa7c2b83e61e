"""Judges many cases, and sums up their outcomes by kind."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from typing import Any

from benchmarks.common import Table
from benchmarks.generated.judge import Outcome, judge_seed

HEADER = (
    *("Kind", "Models", "Converged", "Bounds off by over 10%", "Intervals that hold"),
    *("Outer bounds that hold", "Variants that differ", "Raised", "Median s", "Worst s"),
)
METHOD = (
    "Each model is solved once, and its truth is worked out apart from imprel. A model counts "
    "under every kind that it holds, and variants count as models. Probabilities below 1e-13 "
    "count as zero, except for the intervals and the outer bounds. Times are CPU times, with "
    "compiling."
)
PEAK_METHOD = (
    " A probability of failure is then solved again, untimed, with `max_pf` at half its true upper "
    "bound. The last column counts those that were called met. The one before it counts the lower "
    "bounds, negligible beside the upper, that are off by over 10% and say so in their interval."
)


def run(seeds: Sequence[int], workers: int = 1, **options: Any) -> Iterator[Outcome]:
    """Prints each fault with its seed, since the summary only counts them."""
    for outcome in _outcomes(seeds, workers, options):
        if outcome.faults:
            print(_line(outcome), flush=True)
        yield outcome


def _line(outcome: Outcome) -> str:
    case = outcome.case
    faults = "; ".join(f"{name.upper()} {seen}" for name, seen in outcome.faults)
    variant = f" ({case.variant})" if case.variant else ""
    return f"{case.seed}{variant} [{' '.join(case.kinds)}] {outcome.seconds:.1f} s: {faults}"


def _outcomes(seeds: Sequence[int], workers: int, options: dict[str, Any]) -> Iterator[Outcome]:
    work = partial(judge_seed, **options)
    if workers == 1:
        for seed in seeds:
            yield from work(seed)
        return
    with ProcessPoolExecutor(workers) as pool:
        for outcomes in pool.map(work, seeds):
            yield from outcomes


def row(kind: str, outcomes: Sequence[Outcome], peaks: bool) -> list[str]:
    def total(fault: str) -> int:
        return sum(outcome.count(fault) for outcome in outcomes)

    def holding(fault: str) -> str:
        # A run that gave no answer has two bounds that hold nothing.
        held = sum(len(outcome.estimates) for outcome in outcomes) - total(fault)
        return f"{held / (2 * len(outcomes)):.1%}"

    seconds = [outcome.seconds for outcome in outcomes]
    return [
        kind,
        str(len(outcomes)),
        f"{sum(outcome.converged for outcome in outcomes) / len(outcomes):.1%}",
        str(total("wrong")),
        holding("outside"),
        holding("beyond"),
        str(sum(outcome.count("differs") > 0 for outcome in outcomes)),
        str(total("raised")),
        f"{median(seconds):.2f}",
        f"{max(seconds):.1f}",
        *([str(total("wide")), str(total("met"))] if peaks else []),
    ]


def summary(outcomes: Sequence[Outcome]) -> Table:
    groups = defaultdict(list)
    for outcome in outcomes:
        variant = outcome.case.variant
        for kind in (*outcome.case.kinds, *([f"variant: {variant}"] if variant else [])):
            groups[kind].append(outcome)
    peaks = any(outcome.case.peaks for outcome in outcomes)
    rows = [row(kind, groups[kind], peaks) for kind in sorted(groups)]
    rows.insert(0, row("**All**", outcomes, peaks))
    if peaks:
        header = (*HEADER, "Left wide", "Wrongly met")
        return Table("Generated models with narrow peaks", METHOD + PEAK_METHOD, header, rows)
    return Table("Generated models", METHOD, HEADER, rows)
