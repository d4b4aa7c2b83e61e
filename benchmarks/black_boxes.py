"""Generated models, each run as one opaque black box: by `auto`, `kriging` and OpenTURNS."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import count, islice
from statistics import median

import imprel
from benchmarks import solvers
from benchmarks.common import SIDES, Table
from benchmarks.generated.cases import Case, generate
from benchmarks.generated.judge import NEGLIGIBLE, slack

MODELS, OF_EACH_SOLVER, MOST_INPUTS, MOST_SECONDS = 48, 4, 12, 20
FAR_OFF = 0.25
# Lower seeds were used to find faults in the method, so they would flatter it.
FIRST_SEED = 1000


@dataclass(frozen=True)
class Outcome:
    converged: bool
    calls: int
    seconds: float
    # For each bound: its value, the ends of its interval, and the truth.
    bounds: Sequence[tuple[float, float, float, float]]
    held: int
    is_wrongly_met: bool

    @property
    def far_off(self) -> int:
        """A lower bound that is negligible beside the upper may stay wide, if it says so."""
        floor = max(NEGLIGIBLE, 1e-3 * self.bounds[1][3])
        counted = (
            x
            for x in self.bounds
            if max(x[0], x[3]) >= (floor if x[1] <= x[3] <= x[2] else NEGLIGIBLE)
        )
        return self.converged * sum(abs(x - true) > FAR_OFF * true for x, *_, true in counted)


def generated(first: int = FIRST_SEED) -> Iterator[Case]:
    """Those that ask for a probability, with no `moments` or observations."""
    for case in map(generate, count(first)):
        if case.truth.question != "solve" or "moments" in case.kinds or "observe" in case.text:
            continue
        if len(imprel.parse(case.text)._ir.variables) <= MOST_INPUTS:
            yield case


def judge(case: Case, backend: str) -> Outcome:
    """The verdict is on half the true upper bound."""
    started, model = time.process_time(), imprel.parse(case.text)
    result = model.solve(backend, black_box=True, seed=case.seed, max_seconds=MOST_SECONDS)
    found = ((getattr(result, side), getattr(case.truth, side)) for side in SIDES)
    bounds = [(bound.value, *bound.ci, true) for bound, true in found]
    room = [slack(each[3], case.truth) for each in bounds]
    held = sum(
        low - x <= true <= high + x for (_, low, high, true), x in zip(bounds, room, strict=True)
    )
    is_met = case.truth.upper > NEGLIGIBLE and bool(result.verdict(max_pf=case.truth.upper / 2))
    seconds = time.process_time() - started
    return Outcome(result.converged, result.calls, seconds, bounds, held, is_met)


def _row(kind: str, backend: str, outcomes: Sequence[Outcome]) -> list[str]:
    converged = [each for each in outcomes if each.converged]
    return [
        *(kind, f"`{backend}`", str(len(outcomes)), str(len(converged))),
        str(sum(each.far_off for each in outcomes)),
        f"{sum(each.held for each in outcomes) / (2 * len(outcomes)):.1%}",
        str(sum(each.is_wrongly_met for each in outcomes)),
        f"{median(each.calls for each in converged):,.0f}" if converged else "",
    ]


def cases() -> list[Case]:
    own = [kind(seed) for kind in solvers.KINDS for seed in range(OF_EACH_SOLVER)]
    return [*islice(generated(), MODELS), *own]


def table(cases: Sequence[Case], found: dict[str, Sequence[Outcome]]) -> Table:
    names = [x.kinds[0] if x.seed < FIRST_SEED else "systems" for x in cases]
    rows = [_row("**All**", backend, each) for backend, each in found.items()]
    for kind in dict.fromkeys(names):
        for backend, each in found.items():
            own = [x for x, name in zip(each, names, strict=True) if name == kind]
            rows.append(_row(kind, backend, own))
    return Table(
        "Generated black boxes",
        f"The systems are the generated models from seed {FIRST_SEED} on that ask for a "
        f"probability, with up to {MOST_INPUTS} variables and no `moments` or observations. Each "
        f"model is solved once with `black_box=True`, which hides its logic, and {MOST_SECONDS} s. "
        "Its runs are then quick, so `auto` mostly samples. The last but one column counts the "
        "results that meet a requirement of half the true upper bound.",
        [
            *("Kind", "Backend", "Models", "Converged"),
            *(f"Converged bounds off by over {FAR_OFF:.0%}", "Intervals that hold"),
            *("Wrongly met", "Median calls to converge"),
        ],
        rows,
    )


def beside_openturns(cases: Sequence[Case], found: dict[str, Sequence[Outcome]]) -> Table:
    def cells(runs: Sequence[int], values: Sequence[float], truths: Sequence[float]) -> list[str]:
        errors = [abs(x / true - 1) for x, true in zip(values, truths, strict=True)]
        return [f"{median(runs):,.0f}", f"{median(errors):.0%}", f"{max(errors):.0%}"]

    rows = []
    for kind in solvers.KINDS:
        places = [at for at, x in enumerate(cases) if x.kinds[0] == kind.__name__]
        truths, row = [cases[at].truth.upper for at in places], [kind.__name__]
        for own in ([each[at] for at in places] for each in found.values()):
            row += cells([x.calls for x in own], [x.bounds[1][0] for x in own], truths)
        theirs = [solvers.by_openturns(kind, cases[at].seed) for at in places]
        rows.append([*row, *cells(*zip(*theirs, strict=True), truths)])
    methods = (*(f"`{each}`" for each in found), "OpenTURNS")
    return Table(
        "Black boxes beside OpenTURNS' subset simulation",
        f"The same resonances, bands and fields, whose inputs are precise. OpenTURNS takes "
        f"{solvers.LEVEL:,} runs a level. Runs are medians. Errors count unconverged results.",
        ["Kind", *(x for each in methods for x in (f"{each}: runs", "Median error", "Worst"))],
        rows,
    )


def tables() -> list[Table]:
    every = cases()
    with ProcessPoolExecutor() as pool:
        found = {x: list(pool.map(judge, every, [x] * len(every))) for x in ("auto", "kriging")}
    return [table(every, found), beside_openturns(every, found)]
