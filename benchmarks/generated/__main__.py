"""Judges imprel on generated models, and prints each fault and a summary by kind."""

import argparse
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

from benchmarks.common import SIDES
from benchmarks.generated.cases import generate, variant_of
from benchmarks.generated.runner import run, summary

# A kind that none of this many seeds has is taken to be misspelt.
PATIENCE = 500


def show(seed: int, peaks: bool) -> None:
    for variant in dict.fromkeys([None, variant_of(seed)]):
        case = generate(seed, variant, peaks=peaks)
        truth = case.truth
        argument = "" if truth.argument is None else f" of y at {truth.argument!r}"
        print(f"# Seed {seed}, {variant or 'plain'}: {', '.join(case.kinds)}")
        print(f"# {truth.question}{argument}: lower {truth.lower:.7g}, upper {truth.upper:.7g}")
        for side, at in zip(SIDES, truth.attained_at, strict=False):
            print(f"# {side} at {', '.join(f'{name}={value:.12g}' for name, value in at.items())}")
        print(case.text)


def seeds_of(kind: str | None, first: int, count: int, peaks: bool) -> list[int]:
    seeds, seed = [], first
    while len(seeds) < count:
        if kind is None or kind in generate(seed, peaks=peaks).kinds:
            seeds.append(seed)
        elif not seeds and seed - first > PATIENCE:
            sys.exit(f"no case is of the kind {kind}; the summary of a run lists the kinds")
        seed += 1
    return seeds


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.generated", description=__doc__)
    parser.add_argument("--peaks", action="store_true", help="take the models with narrow peaks")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=positive, default=100, help="how many cases")
    parser.add_argument("--kind", help="take only cases of this kind")
    parser.add_argument("--workers", type=positive, default=1)
    parser.add_argument("--max-seconds", type=float, help="the budget of each run")
    parser.add_argument("--backend")
    parser.add_argument("--out", type=Path, help="write each outcome as a line of JSON")
    parser.add_argument("--show", type=int, metavar="SEED", help="print a case and its truth")
    arguments = parser.parse_args()
    if min(arguments.first, arguments.show or 0) < 0:
        parser.error("a seed cannot be negative")
    if arguments.show is not None:
        show(arguments.show, arguments.peaks)
        return
    options = {"max_seconds": arguments.max_seconds} if arguments.max_seconds else {}
    options |= {"backend": arguments.backend, "peaks": arguments.peaks}
    seeds = seeds_of(arguments.kind, arguments.first, arguments.count, arguments.peaks)
    outcomes = []
    with open(arguments.out or os.devnull, "w", encoding="utf-8") as file:
        for outcome in run(seeds, arguments.workers, **options):
            outcomes.append(outcome)
            print(json.dumps(asdict(outcome)), file=file, flush=True)
    print(f"\n{summary(outcomes).markdown()}")


if __name__ == "__main__":
    main()
