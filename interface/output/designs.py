"""Designs, laid out for people."""

from imprel.answers.studies import Design
from imprel.output import display
from imprel.output.display import with_unit
from imprel.output.document import Block, Heading, Notes, Table
from imprel.output.numbers import number


def of_design(design: Design) -> list[Block]:
    hopeful = design.optimistic
    rows = [
        [
            with_unit(name, design.units[name]),
            number(value, 10),
            *([number(hopeful.values[name], 5)] if hopeful else []),
        ]
        for name, value in design.values.items()
    ]
    if design.objective not in design.values:
        costs = [design.cost, *([hopeful.cost] if hopeful else [])]
        rows.append([with_unit(design.objective, design.cost_unit), *(number(x, 5) for x in costs)])
    header = ["", "design" if design.found else "nearest", *["by the lower bound"] * bool(hopeful)]
    if design.found:
        notes = ["It was checked with fresh random numbers, below."]
    elif not design.results:
        notes = ["The search was interrupted. This is its best design so far, NOT CHECKED."]
    else:
        notes = [
            "NO DESIGN that was tried could be shown to meet the requirement. The nearest is below."
        ]
    if hopeful and design.found and design.cost:
        price = abs(design.cost - hopeful.cost) / abs(design.cost)
        notes.append(
            f"The price of ignorance is {price:.1%} of `{design.objective}`: the most that "
            "more knowledge could save."
        )
    elif hopeful:
        notes.append("The lower bound would allow one, so more knowledge might.")
    checks = [block for each in design.results for block in display.of_result(each)]
    return [Heading("Design"), Table(header, rows), Notes(notes), *checks]
