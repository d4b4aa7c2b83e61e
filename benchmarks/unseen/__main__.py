"""Judges imprel on all the cases, or the cases and groups named, and prints a line for each."""

import argparse
from textwrap import dedent

from benchmarks.unseen import CASES, GROUPS, SEED, run, summary


def show(name: str) -> None:
    text, truth = CASES[name][1]()
    argument = "" if truth.argument is None else f" of y at {truth.argument!r}"
    print(f"# {name}, {truth.question}{argument}: lower {truth.lower:.6g}, upper {truth.upper:.6g}")
    print(dedent(text).lstrip())


def chosen(names: list[str]) -> list[str]:
    return [case for name in names for case, (group, _) in CASES.items() if name in (case, group)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.unseen", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a case, or a group of them")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--show", action="store_true", help="print the models and their truths")
    arguments = parser.parse_args()
    known = [*GROUPS, *CASES]
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"there is no group or case {unknown[0]}; choose from {', '.join(known)}")
    outcomes = []
    for name in chosen(arguments.names or list(GROUPS)):
        if arguments.show:
            show(name)
            continue
        outcomes.append(outcome := run(name, arguments.seed))
        faults = "; ".join(f"{fault.upper()} {seen}" for fault, seen in outcome.faults)
        print(f"{name} {outcome.seconds:.1f} s: {faults or 'right'}", flush=True)
    if outcomes:
        print(f"\n{summary(outcomes).markdown()}")


if __name__ == "__main__":
    main()
