"""The `ipm` backend on the paper's cases, and the truth of its guarantee."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import imprel
from benchmarks.common import EXPECTED, Table, example
from imprel.backends.core.budget import Budget
from imprel.backends.surrogates.ipm.training import train

SEEDS = 10
COVERAGE_SEEDS = 100
FRESH_POINTS = 20_000
CONFIDENCE = 0.95


# The rows of the paper's tables 2 (case B) and 4: the model, approach, degree and runs, the draws
# in each box, and then its bounds, a priori reliability and support constraints.
CASES = (
    ("beam", "independent", 1, 1000, None, (0.36, 0.81), 0.98, 6),
    ("beam", "independent", 2, 2000, None, (0.39, 0.80), 0.99, None),
    ("beam", "independent", 1, 300, None, (0.38, 0.79), 0.94, None),
    ("beam", "focal", 1, 1000, 8, (0.373, 0.785), 0.85, None),
    ("beam", "reweight", 1, 1000, None, (0.40, 0.81), 0.99, 0),
    ("beam", "reweight", 1, 10, None, (0.40, 0.81), 0.021, None),
    ("oscillator_ipm", "independent", 3, 1000, None, (0.0138, 0.0741), 0.80, 90),
    ("oscillator_ipm", "independent", 2, 1000, None, (0.0073, 0.123), 0.92, 33),
    # The paper's epistemic reliability of 0.67 means five draws.
    ("oscillator_ipm", "focal", 2, 1000, 5, (0.012, 0.11), 0.62, 34),
    # The paper prints these two bounds in the wrong order.
    ("oscillator_ipm", "reweight", 2, 1000, None, (0.0114, 0.0735), 0.92, 33),
)
VARIANTS: tuple[dict[str, Any], ...] = (
    {"approach": "reweight"},
    {"approach": "independent"},
    {"approach": "focal"},
    {"degree": 1, "loss": "weighted"},
    {"degree": 1, "loss": "tanh"},
    {"degree": 1, "discard": 5},
    {"degree": 2, "basis": "radial"},
    {"approach": "reweight", "published": True},
)


def _ranges(results: Sequence[imprel.Result]) -> str:
    ends = np.array([(each.lower.value, each.upper.value) for each in results]).T
    return " / ".join(f"{each.min():#.3g} to {each.max():#.3g}" for each in ends)


def _median(results: Sequence[imprel.Result], key: str) -> float:
    return float(np.median([each.details["reliability"][key] for each in results]))


def _solved(name: str, **options: Any) -> list[imprel.Result]:
    return [example(name).solve("ipm", seed=seed, **options) for seed in range(SEEDS)]


def cases() -> Table:
    rows = []
    for name, approach, degree, runs, draws, bounds, reliability, support in CASES:
        options = {"approach": approach, "degree": degree, "samples": runs, "draws": draws}
        published, default = (_solved(name, published=x, **options) for x in (True, False))
        rows.append(
            [
                f"`{name}`",
                f"{approach}, {degree}, {runs:,}",
                f"{bounds[0]} / {bounds[1]}",
                _ranges(published),
                _ranges(default),
                f"{reliability} / {_median(published, 'a_priori'):.2f}",
                f"{'–' if support is None else support} / "
                f"{_median(published, 'support_constraints'):.0f}",
            ]
        )
    for name in ("beam", "oscillator_ipm"):
        rows.append([f"`{name}`", "no options", "", "", _ranges(_solved(name)), "", ""])
    truths = " and ".join(
        f"{EXPECTED[name]['lower']} / {EXPECTED[name]['upper']} for `{name}`"
        for name in ("beam", "oscillator_ipm")
    )
    return Table(
        "Interval predictor models",
        f"Each row of tables 2 (case B) and 4 of Sadeghi et al. is solved on {SEEDS} seeds, with "
        "`published=true` and without. Bounds are lower / upper: the paper's from its one run, and "
        f"ours as the range over the seeds. The true ones are {truths}. The last two columns are "
        "the paper's figure / the median with `published=true`. The paper's degree 1 for the beam "
        "includes the product of the two inputs, and ours does not.",
        [
            "Case",
            "Approach, degree, runs",
            "The paper",
            "`published=true`",
            "Default",
            "A priori reliability",
            "Support constraints",
        ],
        rows,
    )


def shares(seed: int, options: dict[str, Any]) -> tuple[float, float]:
    """The stated reliability, and the share of fresh points inside every mode's predictor."""
    options = {"seed": seed, "samples": 500, **options}
    request = example("oscillator_ipm")._recipe.request("solve", None, "ipm", options)
    trained = train(request.problem, request.settings, Budget())
    batches = trained.plan.design.observe(FRESH_POINTS, "fresh", Budget())
    inside = np.ones(FRESH_POINTS, dtype=bool)
    for fresh, predictor in zip(batches, trained.predictors, strict=True):
        low, high = predictor(fresh.inputs)
        inside &= (low <= fresh.low) & (fresh.high <= high)
    return 1 - trained.guarantee.violation(1 - CONFIDENCE), float(inside.mean())


def coverage() -> Table:
    rows = []
    for options in VARIANTS:
        stated, inside = np.array([shares(seed, options) for seed in range(COVERAGE_SEEDS)]).T
        held = int((inside >= stated).sum())
        rows.append(
            [
                ", ".join(f"`{name}={value}`".lower() for name, value in options.items()),
                f"{stated.mean():.3f}",
                f"{inside.mean():.3f}",
                f"{held} of {COVERAGE_SEEDS}",
            ]
        )
    return Table(
        "The reliability of an interval predictor",
        f"`oscillator_ipm` with 500 runs and {COVERAGE_SEEDS} seeds, each checked on "
        f"{FRESH_POINTS:,} fresh points. The confidence is lowered to {CONFIDENCE} to make the "
        "claim easier to break.",
        ["Options", "Mean stated", "Mean share inside", "Seeds in which it held"],
        rows,
    )


def tables() -> list[Table]:
    return [cases(), coverage()]
