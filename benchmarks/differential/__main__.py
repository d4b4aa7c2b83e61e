"""Compares imprel with plain NumPy on random formulas, and prints each fault and a summary."""

import argparse
import json
import os
from dataclasses import asdict
from pathlib import Path

from benchmarks.differential.reference import THOROUGH, draft_of
from benchmarks.differential.runner import SECONDS, run, summary


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.differential", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="how many formulas")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--max-seconds", type=float, default=SECONDS, help="for each solve")
    parser.add_argument("--backend", help="take this one alone")
    parser.add_argument("--out", type=Path, help="write each outcome as a line of JSON")
    parser.add_argument("--show", type=int, metavar="SEED", help="print a model and its bounds")
    arguments = parser.parse_args()
    if arguments.show is not None:
        draft = draft_of(arguments.show)
        print(draft.text, *(f"# {each}" for each in draft.references(THOROUGH)), sep="\n")
        return
    seeds, outcomes = range(arguments.first, arguments.first + arguments.count), []
    with open(arguments.out or os.devnull, "w", encoding="utf-8") as file:
        for outcome in run(seeds, arguments.workers, arguments.backend, arguments.max_seconds):
            outcomes.append(outcome)
            print(json.dumps(asdict(outcome)), file=file, flush=True)
    print(f"\n{summary(outcomes, arguments.max_seconds).markdown()}")


if __name__ == "__main__":
    main()
