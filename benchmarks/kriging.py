"""The kriging backend's calls and errors, beside those of Schöbi and Sudret's own scheme."""

import math
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from statistics import mean

from scipy import integrate, stats

import imprel
from benchmarks import hard
from benchmarks.common import EXAMPLES, EXPECTED, SIDES, Table

SEEDS = {"single_level": range(1, 4), "two_level": range(1, 3)}
MOST_SECONDS = 120
# The paper's calls. Its truss is defined only in a figure, so ours is a stand-in.
PAPER = {
    "toy_free": 15,
    "toy_parametric": 16,
    "oscillator_free": 132,
    "oscillator_parametric": 197,
    "truss_free": 118,
    "truss_parametric": 142,
}
NORMALS = "x, y ~ normal(0, 1)\nlimit g = "


@dataclass(frozen=True)
class Case:
    text: str
    # None where it is too small to count.
    lower: float | None
    upper: float


def _example(name: str, times: str = "") -> Case:
    text = (EXAMPLES / f"{name}.rel").read_text("utf-8")
    if times:
        before, _, limit = text.rpartition("limit g = ")
        text = f"{before}limit g = ({limit.strip()})*({times})"
    return Case(text, EXPECTED[name]["lower"], EXPECTED[name]["upper"])


def _hard(name: str) -> Case:
    return Case(*(hard.CASES[name][key] for key in ("model", *SIDES)))


def _precise(limit: str, truth: float) -> Case:
    return Case(NORMALS + limit, truth, truth)


def _series(*modes: tuple[float, float]) -> Case:
    """Each mode has a variable of its own, a reliability index and a scale."""
    margins = (f"{scale}*({index} - x[{at}])" for at, (index, scale) in enumerate(modes, 1))
    truth = 1 - math.prod(float(stats.norm.cdf(index)) for index, _ in modes)
    text = f"x[1..{len(modes)}] ~ normal(0, 1)\nlimit g = series({', '.join(margins)})"
    return Case(text, truth, truth)


def _under_the_ridge(x: float) -> float:
    return float(stats.norm.pdf(x) * stats.norm.sf(3.7 - 2 * math.exp(-(((x - 1) / 0.15) ** 2))))


CASES = {f"`{name}`": _example(name) for name in PAPER} | {
    "`toy_free` times 1.5 + sin(x1)": _example("toy_free", "1.5 + sin(x1)"),
    "`toy_parametric` times exp(x1 − x2)": _example("toy_parametric", "exp(x1 - x2)"),
    "Modes on four scales": _hard("kriging_two_units"),
    "Three modes, 20,000 times apart": _series((3.5, 1), (3.2, 1000), (3.9, 0.05)),
    "Six modes": _series((4, 1), (3.6, 20), (3.8, 300), (4.2, 0.1), (3.7, 7), (3.9, 2)),
    "A resonance in a parameter": _hard("kriging_res_param"),
    "A damped oscillator, at 4e-7": _hard("damped_oscillator"),
    "A narrow ridge": _precise(
        "3.7 - y - 2*exp(-((x - 1)/0.15)^2)", integrate.quad(_under_the_ridge, -9, 9, points=[1])[0]
    ),
    "A jump": _precise(
        "4 - y - if(x > 1.5, 2, 0)",
        stats.norm.cdf(1.5) * stats.norm.sf(4) + stats.norm.sf(1.5) * stats.norm.sf(2),
    ),
}


@dataclass(frozen=True)
class Outcome:
    calls: int
    converged: bool
    errors: Sequence[float]
    held: Sequence[bool]


def solve(name: str, scheme: str, seed: int) -> Outcome:
    case = CASES[name]
    result = imprel.parse(case.text).solve(
        "kriging", seed=seed, black_box=True, scheme=scheme, max_seconds=MOST_SECONDS
    )
    pairs = [(getattr(result, x), getattr(case, x)) for x in SIDES if getattr(case, x)]
    return Outcome(
        result.calls,
        result.converged,
        [abs(bound.value / truth - 1) for bound, truth in pairs],
        # The references have four digits.
        [bound.ci[0] / 1.001 <= truth <= bound.ci[1] * 1.001 for bound, truth in pairs],
    )


def _cells(outcomes: Sequence[Outcome]) -> list[str]:
    held = [each for outcome in outcomes for each in outcome.held]
    worst = max(max(each.errors) for each in outcomes)
    return [
        f"{mean(each.calls for each in outcomes):.0f}",
        f"{worst:.0%}" if worst < 10 else "over 1000%",
        f"{sum(each.converged for each in outcomes)} of {len(outcomes)}",
        f"{sum(held)} of {len(held)}",
    ]


def runs() -> list[tuple[str, str, int]]:
    return [(name, scheme, seed) for name in CASES for scheme in SEEDS for seed in SEEDS[scheme]]


def table(found: dict[tuple[str, str, int], Outcome]) -> Table:
    rows = [
        [name, str(PAPER.get(name.strip("`"), ""))]
        + [cell for x in SEEDS for cell in _cells([found[name, x, seed] for seed in SEEDS[x]])]
        for name in CASES
    ]
    columns = ["calls", "Worst error", "Converged", "Intervals that hold"]
    return Table(
        "Kriging beside the published scheme",
        "With `black_box=True` and at most 120 s: the default on seeds 1 to 3, and `two_level` on "
        "seeds 1 and 2. Calls are means, and include the tests of the surrogate. The first six "
        "cases are the paper's, with stand-ins for its truss, and lie almost in the default's "
        "quadratic trend. The others do not, but the default was developed on them. The worst "
        "error counts unconverged runs too.",
        [
            *("Case", "Paper's calls", f"Default: {columns[0]}", *columns[1:]),
            *(f"`two_level`: {columns[0]}", *columns[1:]),
        ],
        rows,
    )


def tables() -> list[Table]:
    with ProcessPoolExecutor() as pool:
        return [table(dict(zip(runs(), pool.map(solve, *zip(*runs(), strict=True)), strict=True)))]
