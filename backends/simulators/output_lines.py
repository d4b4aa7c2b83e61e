"""Finds where the labels and the cells of a line of output begin and end."""

import re

from imprel.compiler.data.numerals import is_inside, is_number

# Fixed-width fields leave no space before a minus sign.
_FUSED = re.compile(r"(?<=[0-9])(?=-[0-9]*\.[0-9])")


def ends_of(label: str, text: str) -> list[int]:
    """Where each occurrence ends. `u` is not in `menu`, nor `u1` in `u12`, nor `2` in `2.98`."""
    words = r"[^\S\n]+".join(map(re.escape, label.split()))
    start = r"(?<!\w)" * label.strip()[0].isalnum()
    end = r"(?!\w)" * label.strip()[-1].isalnum()
    spans = (each.span(1) for each in re.finditer(f"{start}(?=({words}){end})", text))
    return [last for first, last in spans if not (is_inside(text, first) or is_inside(text, last))]


def separator_of(line: str) -> str | None:
    """None for spaces. Commas part cells only where spaces do not, as they do in `1,5 2,5`."""
    if mark := next((each for each in ";|" if each in line), None):
        return mark
    pieces = (each.split() for each in line.split(","))
    spaced = any(len(each) > 1 and any(map(is_number, each)) for each in pieces)
    return "," if "," in line and not spaced else None


def cells_of(line: str, like: str | None = None) -> list[str]:
    """The cells of a line, which are parted as those of the line `like` are, if one is given."""
    if (separator := separator_of(line if like is None else like)) is None:
        return _FUSED.sub(" ", line).split()
    cells = [each.strip().strip("\"'") for each in line.strip().strip("|").split(separator)]
    return cells[:-1] if not cells[-1] else cells
