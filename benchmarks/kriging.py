"""The kriging backend: its calls against Schöbi and Sudret's, and how often its intervals hold."""

import time
import tracemalloc
from dataclasses import dataclass
from statistics import mean

import imprel
from benchmarks.common import EXPECTED, SIDES, Table, example, verdict

SEEDS = range(1, 11)
# The paper's calls. Its truss is defined only in a figure, so ours is a stand-in.
PAPER = {
    "toy_free": 15,
    "toy_parametric": 16,
    "oscillator_free": 132,
    "oscillator_parametric": 197,
    "truss_free": 118,
    "truss_parametric": 142,
}
# Kinks, copulas, interior extremes, undefined runs and a far tail.
OTHERS = (
    "portal_free",
    "parabola_free",
    "tube",
    "edge_interval",
    "edge_undefined",
    "edge_far_tail",
)


@dataclass(frozen=True)
class Study:
    """One case, solved with each of some seeds."""

    name: str
    results: list[imprel.Result]
    seconds: list[float]

    @classmethod
    def of(cls, name: str, seeds: range = SEEDS, max_calls: int | None = None) -> "Study":
        results, seconds = [], []
        for seed in seeds:
            started = time.process_time()
            model = example(name)
            results.append(model.solve("kriging", seed=seed, black_box=True, max_calls=max_calls))
            seconds.append(time.process_time() - started)
        return cls(name, results, seconds)

    @property
    def calls(self) -> float:
        return mean(each.calls for each in self.results)

    def errors(self, side: str) -> list[float]:
        truth = EXPECTED[self.name][side]
        return [abs(getattr(each, side).value / truth - 1) for each in self.results]

    def accuracy(self) -> list[str]:
        return [f"{mean(self.errors(side)):.1%} ({max(self.errors(side)):.1%})" for side in SIDES]

    def coverage(self) -> str:
        case = EXPECTED[self.name]
        slack = 1 + case["tolerance"]
        held = [
            getattr(each, side).ci[0] / slack <= case[side] <= getattr(each, side).ci[1] * slack
            for each in self.results
            for side in SIDES
        ]
        return f"{sum(held)} of {len(held)}"


def _megabytes(name: str) -> float:
    tracemalloc.start()
    try:
        Study.of(name, range(1, 2))
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def _against_the_paper(name: str) -> list[str]:
    study, megabytes = Study.of(name), _megabytes(name)
    accurate = all(mean(study.errors(side)) <= 0.05 for side in SIDES)
    met = accurate and study.calls <= PAPER[name] and max(study.seconds) < 60 and megabytes < 1024
    figures = [f"{study.calls:.1f}", str(PAPER[name]), *study.accuracy(), study.coverage()]
    return [name, *figures, f"{max(study.seconds):.1f}", f"{megabytes:.0f}", verdict(met)]


def _other(name: str, max_calls: int | None = None) -> list[str]:
    study = Study.of(name, SEEDS[:5], max_calls)
    converged = f"{sum(each.converged for each in study.results)} of {len(study.results)}"
    label = f"{name}, `max_calls={max_calls}`" if max_calls else name
    return [label, f"{study.calls:.1f}", *study.accuracy(), study.coverage(), converged]


def tables() -> list[Table]:
    errors = ["Lower error", "Upper error", "Intervals that hold"]
    return [
        Table(
            "Kriging against the paper",
            "Seeds 1 to 10 with `black_box=True` and default options. Calls and absolute relative "
            "errors are means, with the worst error in brackets. CPU time is the longest, and "
            "memory is the peak that seed 1 allocates. The target is errors within 5% with no more "
            "calls than Schöbi and Sudret, in 60 s and 1 GB. The trusses are stand-ins for theirs.",
            ["Case", "Calls", "Paper", *errors, "CPU s", "MB", "Target"],
            [_against_the_paper(name) for name in PAPER],
        ),
        Table(
            "Kriging on other cases, and when stopped early",
            "The same, with seeds 1 to 5.",
            ["Case", "Calls", *errors, "Converged"],
            [_other(name) for name in OTHERS]
            + [_other("oscillator_free", max_calls) for max_calls in (25, 45)],
        ),
    ]
