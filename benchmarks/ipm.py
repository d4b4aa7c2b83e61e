"""The `ipm` backend on the paper's cases, and the truth of its guarantee."""

from typing import Any

import numpy as np

from benchmarks.common import EXPECTED, Table, deviation, example
from imprel.backends.core.budget import Budget
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.plan import TrainingPlan, make_plan
from imprel.backends.surrogates.ipm.training import train

SEEDS = 10
COVERAGE_SEEDS = 100
FRESH_POINTS = 20_000
CONFIDENCE = 0.95


# The model, the approach, the degree, and the bounds in the paper's table 4.
CASES = (
    ("beam", "reweight", None, None),
    ("beam", "independent", None, None),
    ("beam", "focal", None, None),
    ("oscillator_ipm", "reweight", None, None),
    ("oscillator_ipm", "independent", 2, (0.0073, 0.123)),
    ("oscillator_ipm", "independent", 3, (0.0138, 0.0741)),
    ("oscillator_ipm", "focal", 2, (0.012, 0.11)),
)
VARIANTS: tuple[dict[str, Any], ...] = (
    {"approach": "reweight"},
    {"approach": "independent"},
    {"approach": "focal"},
    {"degree": 1, "loss": "weighted"},
    {"degree": 1, "loss": "tanh"},
    {"degree": 1, "discard": 5},
    {"degree": 2, "basis": "radial"},
)


def cases() -> Table:
    rows = []
    for name, approach, degree, published in CASES:
        results = [
            example(name).solve("ipm", approach=approach, degree=degree, samples=1000, seed=seed)
            for seed in range(SEEDS)
        ]
        truth = np.array([EXPECTED[name]["lower"], EXPECTED[name]["upper"]])
        values = np.array([(each.lower.value, each.upper.value) for each in results])
        errors = np.abs(values / truth - 1)
        worst = [deviation(values[errors[:, at].argmax(), at], truth[at]) for at in (0, 1)]
        level = np.median([each.details["reliability"]["level"] for each in results])
        paper = " / ".join(map(deviation, published, truth)) if published else ""
        rows.append([f"`{name}`", approach, str(degree or "chosen"), *worst, f"{level:.3f}", paper])
    return Table(
        "Interval predictor models",
        f"`ipm` with 1,000 runs and {SEEDS} seeds: the worst deviation of each bound from "
        "`examples/expected.json`, and the median reliability. Beside them is the deviation of "
        "the one run in table 4 of Sadeghi et al.",
        ["Case", "Approach", "Degree", "Lower", "Upper", "Reliability", "The paper"],
        rows,
    )


def planned(**options: Any) -> tuple[TrainingPlan, Settings]:
    request = example("oscillator_ipm")._recipe.request("solve", None, "ipm", options)
    return make_plan(request.problem, request.settings, Budget()), request.settings


def shares(seed: int, options: dict[str, Any]) -> tuple[float, float]:
    """The stated reliability, and the share of fresh points inside every mode's predictor."""
    plan, settings = planned(seed=seed, samples=500, **options)
    trained = train(plan, settings, Budget())
    boxes = plan.proposal.draw(FRESH_POINTS, "fresh")
    inside = np.ones(FRESH_POINTS, dtype=bool)
    for sampler, (_, predictor) in zip(plan.samplers, trained.surrogate.pairs, strict=True):
        fresh = sampler.observe(boxes, Stream(seed).branch("fresh probes"), Budget())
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
                ", ".join(f"`{name}={value}`" for name, value in options.items()),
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
