"""Hard but ordinary models with independent answers, from examples/hard.json.

The group `wrong` invites a confident wrong answer, and `slow` a long search. The runs of `budget`
are cut short, so only their intervals are judged. `search` has narrow peaks, small regions and
designs with several windows; a case with `met` is judged by its verdict alone. `black_box` has
solvers. Each other group tries a part of the language.
"""

import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import imprel
from benchmarks.common import EXAMPLES, SIDES, Table

Case = dict[str, Any]

CASES: dict[str, Case] = json.loads((EXAMPLES / "hard.json").read_text("utf-8"))
TOLERANCE = 0.04
# A reference of 0 stands for anything below this.
NEGLIGIBLE = 1e-12
LEAST_COVERAGE = 0.85
SLOW_SECONDS = 10


def ask(case: Case, seed: int) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {"model.rel": case["model"], **case.get("files", {})}.items():
            Path(folder, name).write_text(text, "utf-8")
        question = getattr(imprel.load(Path(folder, "model.rel"), trust=True), case["question"])
        quantity = [case["quantity"]] if "quantity" in case else []
        return question(*quantity, seed=seed, **case.get("options", {}))


def bounds(case: Case, answer: Any) -> list[tuple[str, imprel.Bound, float]]:
    """Each bound that has a reference, with that reference."""
    holder = answer.quantiles[0] if case["question"] == "cdf" else answer
    return [
        (side, getattr(holder, side), case[side]) for side in SIDES if case.get(side) is not None
    ]


def faults(case: Case, answer: Any) -> Iterator[str]:
    if "met" in case:
        verdict = answer.details["verdict"]["outcome"]
        yield from [verdict] if (verdict == "met") != case["met"] else []
        return
    within = case.get("within", TOLERANCE)
    for path, truth in case.get("expect", {}).items():
        found = json.loads(answer.to_json())
        for key in path.split("."):
            found = found[int(key) if isinstance(found, list) else key]
        if not abs(found - truth) <= within * abs(truth):
            yield f"{path} {found:.5g}, not {truth:.5g}"
    if not (answer.found if case["question"] == "design" else answer.converged):
        yield "unconverged"
    calls = (
        (answer.results[0] if case["question"] == "design" else answer).calls
        if "most_calls" in case
        else 0
    )
    if calls > case.get("most_calls", 0):
        yield f"{calls} calls"
    for side, bound, truth in bounds(case, answer):
        if side == "upper" and case.get("upper_is_a_floor"):
            good = bound.value >= (1 - within) * truth
        else:
            good = abs(bound.value - truth) <= (within * abs(truth) or NEGLIGIBLE)
        if not good:
            yield f"{side} {bound.value:.5g}, not {truth:.5g}"


def coverage_faults(case: Case, answers: Sequence[Any]) -> Iterator[str]:
    hits = [
        bound.ci[0] <= truth <= bound.ci[1]
        for answer in answers
        for _, bound, truth in bounds(case, answer)
    ]
    if sum(hits) < LEAST_COVERAGE * len(hits):
        yield f"{sum(hits)} of {len(hits)} intervals hold the truth"


def judged(case: Case) -> tuple[float, list[str]]:
    """The longest CPU time of any seed, and the faults."""
    seeds, answers, seconds, found = case.get("seeds", [1]), {}, [], []
    for seed in seeds:
        started = time.process_time()
        try:
            answers[seed] = ask(case, seed)
        except (imprel.ModelError, imprel.UsageError, imprel.RunError) as error:
            found.append(f"seed {seed}: {type(error).__name__}")
        seconds.append(time.process_time() - started)
    if case.get("coverage_only"):
        found += coverage_faults(case, list(answers.values()))
    else:
        found += [
            f"seed {seed}: {each}" for seed in answers for each in faults(case, answers[seed])
        ]
    return max(seconds), found


def _row(group: str, outcomes: dict[str, tuple[float, list[str]]]) -> list[str]:
    seconds = [each for each, _ in outcomes.values()]
    notes = [f"`{name}`: {'; '.join(found)}" for name, (_, found) in outcomes.items() if found]
    right = len(outcomes) - len(notes)
    notes += [f"`{name}`: {x:.0f} s" for name, (x, _) in outcomes.items() if x > SLOW_SECONDS]
    times = (f"{each:.1f}" for each in (median(seconds), max(seconds)))
    return [group, str(len(outcomes)), str(right), *times, ". ".join(notes)]


def tables() -> list[Table]:
    groups: dict[str, dict[str, tuple[float, list[str]]]] = {}
    for name, case in CASES.items():
        groups.setdefault(case["group"], {})[name] = judged(case)
    return [
        Table(
            "Hard models",
            "The cases of `examples/hard.json`, which the methods were developed against. A case "
            "is "
            "right if each of its seeds converges to within 4% of the reference, or the case's own "
            "tolerance. In `surrogate` the calls are limited too. The runs of `budget` are cut "
            "short, and 85% of their intervals must hold the reference. Times are CPU seconds.",
            ("Group", "Cases", "Right", "Median s", "Worst s", f"Faults, or over {SLOW_SECONDS} s"),
            [_row(group, outcomes) for group, outcomes in groups.items()],
        )
    ]
