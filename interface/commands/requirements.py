"""`--max-pf` and `--min-beta`: the exit code that the verdicts give."""

from collections.abc import Sequence

from imprel.answers.results import Result
from imprel.answers.verdict import Decision

RUNS_REQUESTED = 6
# With several results, the first of these that any of them has decides. Otherwise it is 0.
_EXIT_CODES = {Decision.NOT_MET: 3, Decision.NEEDS_KNOWLEDGE: 5, Decision.NEEDS_SAMPLES: 4}


def exit_code(results: Sequence[Result]) -> int:
    outcomes = {x.outcome for each in results if (x := each._typed.verdict) is not None}
    if not results or (outcomes and results[-1]._typed.skipped):
        outcomes.add(Decision.NEEDS_SAMPLES)
    return next((code for outcome, code in _EXIT_CODES.items() if outcome in outcomes), 0)
