"""The kriging backend on generated models, each run as one opaque black box."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import count, islice
from statistics import median

import imprel
from benchmarks.common import SIDES, Table
from benchmarks.generated.cases import Case, generate
from benchmarks.generated.judge import NEGLIGIBLE, slack

MODELS, MOST_INPUTS, MOST_SECONDS = 200, 12, 30
FAR_OFF = 0.25
# Lower seeds were used to find faults in the method, so they would flatter it.
FIRST_SEED = 1000


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    converged: bool
    calls: int
    seconds: float
    # For each bound: its value, the ends of its interval, and the truth.
    bounds: Sequence[tuple[float, float, float, float]]
    held: int

    @property
    def far_off(self) -> int:
        counted = (each for each in self.bounds if max(each[0], each[3]) >= NEGLIGIBLE)
        return self.converged * sum(abs(x - true) > FAR_OFF * true for x, *_, true in counted)


def cases(first: int = FIRST_SEED) -> Iterator[Case]:
    """Those that ask for a probability, and that `kriging` takes with no relaxation."""
    for case in map(generate, count(first)):
        if case.truth.question != "solve" or "moments" in case.kinds or "observe" in case.text:
            continue
        if len(imprel.parse(case.text)._ir.variables) <= MOST_INPUTS:
            yield case


def judge(case: Case) -> Outcome:
    started, model = time.process_time(), imprel.parse(case.text)
    result = model.solve("kriging", black_box=True, seed=case.seed, max_seconds=MOST_SECONDS)
    found = ((getattr(result, side), getattr(case.truth, side)) for side in SIDES)
    bounds = [(bound.value, *bound.ci, true) for bound, true in found]
    room = [slack(each[3], case.truth) for each in bounds]
    held = sum(
        low - x <= true <= high + x for (_, low, high, true), x in zip(bounds, room, strict=True)
    )
    seconds = time.process_time() - started
    return Outcome(case.seed, case.kinds[0], result.converged, result.calls, seconds, bounds, held)


def _row(kind: str, outcomes: Sequence[Outcome]) -> list[str]:
    converged = [each for each in outcomes if each.converged]
    return [
        kind,
        str(len(outcomes)),
        str(len(converged)),
        str(sum(each.far_off for each in outcomes)),
        f"{sum(each.held for each in outcomes) / (2 * len(outcomes)):.1%}",
        f"{median(each.calls for each in converged):.0f}" if converged else "",
    ]


def table(outcomes: Sequence[Outcome]) -> Table:
    kinds = sorted({each.kind for each in outcomes})
    rows = [_row(kind, [each for each in outcomes if each.kind == kind]) for kind in kinds]
    return Table(
        "Kriging on generated black boxes",
        f"From seed {FIRST_SEED} on, {len(outcomes)} generated models that ask for a probability, "
        f"with up to {MOST_INPUTS} variables and no `moments` or observations. Each is solved once "
        "with "
        f"`black_box=True`, which hides its system logic, and at most {MOST_SECONDS} s. Two of the "
        "rules for calling a result unconverged were devised on three of these models.",
        [
            *("Kind", "Models", "Converged", f"Converged bounds off by over {FAR_OFF:.0%}"),
            *("Intervals that hold", "Median calls to converge"),
        ],
        [_row("**All**", outcomes), *rows],
    )


def tables() -> list[Table]:
    with ProcessPoolExecutor() as pool:
        return [table(list(pool.map(judge, islice(cases(), MODELS))))]
