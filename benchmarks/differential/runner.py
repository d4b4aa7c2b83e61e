"""Judges many random formulas, and sums up their outcomes by backend."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.common import Table
from benchmarks.differential.judge import Outcome, judge

# Every formula goes to `auto`, and one in `EVERY` to the next of these too.
OTHERS = ("certified", "importance", "qmc", "certified", "subset", "mc", "kriging", "ipm", "form")
EVERY = 10
SECONDS = 0.5
FAULTS = ("missed", "wrong", "refuted", "raised")


def _judged(backend: str | None, seconds: float, seed: int) -> list[Outcome]:
    backends = [backend or "auto"]
    if backend is None and not seed % EVERY:
        backends.append(OTHERS[seed // EVERY % len(OTHERS)])
    return [judge(seed, each, max_seconds=seconds) for each in backends]


def run(
    seeds: Sequence[int], workers: int, backend: str | None = None, seconds: float = SECONDS
) -> Iterator[Outcome]:
    """Prints each fault with its seed, since the summary only counts them."""
    with ProcessPoolExecutor(workers) as pool:
        for outcomes in pool.map(partial(_judged, backend, seconds), seeds, chunksize=10):
            for each in outcomes:
                for name, seen in each.faults:
                    print(each.seed, each.backend, name.upper(), seen, flush=True)
            yield from outcomes


def summary(outcomes: Sequence[Outcome], seconds: float = SECONDS) -> Table:
    groups = defaultdict(list)
    for each in outcomes:
        if not each.refused:
            groups[each.backend].append(each)
    rows = [
        [
            f"`{backend}`",
            f"{len(own):,}",
            f"{sum(each.converged for each in own):,}",
            f"{sum(each.guaranteed for each in own):,}",
            *(str(sum(name in dict(each.faults) for each in own)) for name in FAULTS),
        ]
        for backend, own in sorted(groups.items())
    ]
    header = ["Backend", "Formulas", "Converged", "Guaranteed", "Guarantee missed"]
    header += ["Converged and off by over 10%", "Claim refuted", "Raised"]
    method = (
        "Formulas of two to six random operators, over up to four precise, parametric or "
        f"set-valued variables, some under a copula. Each solve gets {seconds:g} s. "
        "The reference is plain "
        "NumPy on up to 262,144 Sobol' points, with grids over the boxes and the parameter. It "
        "aims at probabilities from 0.001 to 0.4, and shows an error only beyond its own: five "
        "binomial standard errors, and what the grids may miss."
    )
    return Table("Random formulas", method, header, rows)
