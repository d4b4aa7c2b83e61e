"""Models of kinds that neither examples/hard.json nor the generator has.

Each case is a function that gives a model's text and its true answer, found without imprel.
"""

from collections.abc import Sequence

from benchmarks.common import Table
from benchmarks.generated.cases import Case
from benchmarks.generated.judge import Outcome, judge
from benchmarks.unseen import (
    histories,
    indirect,
    mechanics,
    networks,
    peaks,
    pockets,
    quantities,
    ridges,
    sets,
    tails,
)

MODULES = (
    networks,
    histories,
    mechanics,
    tails,
    sets,
    quantities,
    peaks,
    ridges,
    indirect,
    pockets,
)
GROUPS = {module.__name__.rpartition(".")[2]: module.CASES for module in MODULES}
CASES = {pose.__name__: (group, pose) for group, poses in GROUPS.items() for pose in poses}
SEED = 1
MAX_SECONDS = 20
HEADER = (
    *("Group", "Cases", "Right", "Unconverged", "Converged but wrong", "Raised"),
    *("Over 10 s", "Intervals that hold"),
)


def run(name: str, seed: int = SEED) -> Outcome:
    group, pose = CASES[name]
    return judge(Case(seed, None, (group, name), *pose()), max_seconds=MAX_SECONDS)


def row(label: str, outcomes: Sequence[Outcome]) -> list[str]:
    right = sum(each.converged and not each.count("wrong") for each in outcomes)
    faulty = [
        sum(each.count(fault) > 0 for each in outcomes)
        for fault in ("unconverged", "wrong", "raised", "slow")
    ]
    intervals = sum(len(each.estimates) for each in outcomes)
    held = intervals - sum(each.count("outside") for each in outcomes)
    return [label, *map(str, [len(outcomes), right, *faulty]), f"{held} of {intervals}"]


def summary(outcomes: Sequence[Outcome]) -> Table:
    groups = {name: [each for each in outcomes if each.case.kinds[0] == name] for name in GROUPS}
    return Table(
        "Models of other kinds",
        f"The cases of `benchmarks/unseen`, each run once with defaults and {MAX_SECONDS} s at "
        "most. A case is right if it converged and each bound is within 10% of the truth.",
        HEADER,
        [row(name, members) for name, members in {**groups, "all": outcomes}.items() if members],
    )


def tables() -> list[Table]:
    return [summary([run(name) for name in CASES])]
