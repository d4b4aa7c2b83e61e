"""How often the intervals hold the true bounds, given observations."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

from benchmarks import hard
from benchmarks.common import Table

SEEDS = 100
# The references have five digits, and that of `two_storeys` four.
_ROUNDING = {"two_storeys": 5e-4}


def _held(name: str, seed: int) -> list[bool]:
    case, slack = hard.CASES[name], _ROUNDING.get(name, 5e-5)
    found = hard.bounds(case, hard.ask(case, seed))
    return [x.ci[0] * (1 - slack) <= truth <= x.ci[1] * (1 + slack) for _, x, truth in found]


def tables() -> list[Table]:
    names = [name for name, case in hard.CASES.items() if case["group"] == "observe"]
    with ProcessPoolExecutor() as pool:
        held = list(pool.map(_held, *zip(*product(names, range(SEEDS)), strict=True), chunksize=10))
    rows = []
    for at, name in enumerate(names):
        shares = [sum(x) / SEEDS for x in zip(*held[at * SEEDS : (at + 1) * SEEDS], strict=True)]
        rows.append([f"`{name}`", *(f"{x:.1%}" for x in shares)])
    method = (
        f"Share of {SEEDS} seeds in which the interval holds the reference, with no options. "
        "The cases are the group `observe` of `examples/hard.json`."
    )
    return [Table("Coverage given observations", method, ["Case", "Lower", "Upper"], rows)]
