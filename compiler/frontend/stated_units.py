"""Checks the unit that a file states, in a column's name or under it, against the model's.

Files spell units loosely, so a word may have several readings. Only those of the model's dimension
count, and a unit is offered as the fix only if just one is left.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction

from imprel.compiler.data.headers import folded
from imprel.compiler.data.observations import Heading, Observations, not_a_number, quoted
from imprel.compiler.frontend import units
from imprel.compiler.frontend.unit_names import as_difference, is_everyday, is_unit, recased
from imprel.compiler.frontend.units import Unit
from imprel.compiler.frontend.workspace import Workspace
from imprel.dsl.limits import MAX_NAME_LENGTH
from imprel.dsl.source import Fault, Span
from imprel.dsl.suggestions import listing

# What else agencies, laboratories and loggers mean by a word, whatever its letter case.
_READINGS = {
    **dict.fromkeys(("c", "oc", "degc"), ("degC",)),
    **dict.fromkeys(("f", "degf"), ("degF",)),
    **dict.fromkeys(("kn", "kts"), ("knot",)),
    **dict.fromkeys(("lb", "lbs"), ("lb", "lbf")),
    **dict.fromkeys(("t", "tonne", "tonnes"), ("t", "tf")),
    **dict.fromkeys(
        ("ton", "tons"), ("t", "short_ton", "long_ton", "tf", "short_ton_force", "long_ton_force")
    ),
    **dict.fromkeys(("gal", "gallon", "gallons"), ("US_liquid_gallon", "imperial_gallon")),
    **dict.fromkeys(("mil", "mils"), ("thou", "mm")),
    "kt": ("knot", "kilotonne"),
    "kg": ("kg", "kgf"),
    "g": ("g", "g_0"),
    "grad": ("deg", "gon"),
    "degt": ("deg",),
    "mb": ("mbar",),
    "nm": ("nmi",),
    "psig": ("psi",),
    "barg": ("bar",),
}
_DEGREES = re.compile(r"(?i)(?:deg(?:rees?)?|grad|[°º])[ _.]?([CF])\b")
_BRACKETS = re.compile(r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|\{[^}]*\}")
_NONE = ("", "-", "--", "–", "1", "none")
_FACTOR = re.compile(r"([^\W\d]+|[%°])\^?(-?\d)?")
# A power of ten that scales a column, as in `10^3 N`, `x1000`, `0.1 mm` and `N/1000`.
_SCALE = re.compile(
    r"(?i)(?:(?<=[\W_])x\s*|^x(?=\s*10\S* \w)\s*|[×*·/]\s*|(?<![\w.,^-]))(?:1/)?"
    r"(?:10(?:\^|\*\*)[({]?(?P<power>[-+]?\d\d?)[)}]?|10(?P<raised>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,2})"
    r"|(?P<number>1(?:\.0)?e[-+]?\d\d?|10{1,12}|1(?:,000){1,4}|0\.0{0,12}1)"
    r"|(?P<word>thousand|million)s?(?: of)?)(?![\d.,])(?: ?[x×*·](?= ))?"
)
# More words than this are a sentence.
_MOST_FACTORS = 4
_WORDS = {"thousand": 1e3, "million": 1e6}
_PLAIN_SIGNS = str.maketrans("²³⁴⁻¹·", "234-1*")


def _readings(text: str, is_known: Callable[[str], bool] = is_unit) -> list[Unit]:
    """Reads texts such as `m/s`, `[kN]`, `N/mm2`, `m³/s` and `m s-1`."""
    text = _DEGREES.sub(lambda x: f"deg{x[1].upper()}", text.strip("()[]{} "))
    text = text.translate(_PLAIN_SIGNS).replace("**", "^")
    if text.casefold() in _NONE:
        return [units.PLAIN]
    factors: list[list[tuple[str, Fraction]]] = []
    for at, part in enumerate(text.split("/")):
        for word in re.split(r"[*. ]+|-(?!\d)", part.strip("(). ")) if part != "1" else ():
            if not (factor := _FACTOR.fullmatch(word)) or len(factors) == _MOST_FACTORS:
                return []
            name, power = factor[1], Fraction(factor[2] or 1) * (-1 if at else 1)
            names = dict.fromkeys([name, *recased(name), *_READINGS.get(name.casefold(), ())])
            factors.append([(each, power) for each in names if is_known(each)])
    return [
        units.unit_from(powers if len(powers) == 1 else ((as_difference(x), p) for x, p in powers))
        for powers in itertools.product(*factors)
    ]


def _unit_in_name(name: str) -> tuple[str, bool]:
    """Gives the part of a name that may be its unit, and whether it can hardly be anything else."""
    for found in reversed(_BRACKETS.findall(name)):
        for text in (each.strip().removeprefix("in ") for each in re.split("[,;]", found[1:-1])):
            if _readings(text, is_unit if found[0] == "[" else is_everyday):
                # `u(t)` and `strength (min)` give no unit.
                return text, found[0] == "[" or (len(text) > 1 and text.lower() != "min")
    # As in `Force, kN`, `Force in kN`, `Force / kN`, `force_kN` and `hours`.
    name = _BRACKETS.sub("", name).strip(" >")
    for gap in re.finditer(r"^(?=\w{4})|(?<=\w)(?: in |[-.:< ,;_/]+)|(?<=[a-z]{3})(?=[A-Z])", name):
        stem, text = name[: gap.start()], name[gap.end() :]
        is_subscript = len(stem) < 3 and (len(text) == 1 or text.lower() == "min")
        if not is_subscript and _readings(text, is_everyday):
            return text, False
    return "", False


def _unit_in(heading: Heading) -> tuple[str, bool]:
    return _unit_in_name(heading.text) if heading.is_name else (heading.text, True)


def _has_scaled_unit(heading: Heading, unit: Unit, where: str, span: Span) -> bool:
    """Raises unless the model's unit includes the factor. Some divide by it, and some multiply."""
    for found in _SCALE.finditer(heading.text):
        # A bare number is a factor only where a unit would start. In `Load 100` it is a label.
        is_bare = found[0].isdigit() and found["number"] and heading.is_name
        if is_bare and not heading.text[: found.start()].endswith(("(", "[", "in ", ", ")):
            continue
        rest = heading.text[: found.start()] + heading.text[found.end() :]
        text = _unit_in(heading._replace(text=re.sub(r"\(\s*\)|\[\s*\]", "", rest)))[0].strip()
        alike = [x for x in _readings(text) if x.powers and x.dimension == unit.dimension]
        if not (alike and unit.powers):
            continue
        power = found["power"] or unicodedata.normalize("NFKC", found["raised"] or "")
        scale = float(
            f"1e{power.replace('−', '-')}"
            if power
            else _WORDS.get((found["word"] or "").lower()) or found["number"].replace(",", "")
        )
        ratios = [units.factor(each, unit) for each in alike]
        if any(math.isclose(x, scale) or math.isclose(x * scale, 1) for x in ratios):
            return True
        fix = (
            "write a unit that includes it, or leave the unit out and scale the values where they "
            "are used; if it is no factor, `skip=` and a position pass over the heading"
        )
        raise Fault(span, f"{where}, with a factor that {unit.label} does not include", fix)
    return False


def _is_same(stated: Unit, unit: Unit) -> bool:
    if "turn" in unit.rotations and not stated.rotations:
        # A speed of rotation is often headed `1/min`.
        stated = units.product(stated, units.unit_from([("turn", Fraction(1))]))
    if stated.rotations and unit.rotations and stated.rotations != unit.rotations:
        return False
    is_same_zero = unit.is_change or stated.zero == unit.zero
    return is_same_zero and math.isclose(units.factor(stated, unit), 1, rel_tol=1e-9)


def check_stated_unit(
    workspace: Workspace, data: Observations, unit: Unit, column: object, span: Span
) -> None:
    if data.has_percentages and unit.powers and not unit.dimension:
        message = f"{data.origin}: its percentages are read as fractions (12% is 0.12)"
        raise Fault(span, message, f"leave out `{unit.label}`")
    for heading in (x._replace(text=x.text[-MAX_NAME_LENGTH:]) for x in data.headings):
        where = f"{data.origin}: row {heading.row} has {quoted(heading.text)}"
        if _has_scaled_unit(heading, unit, where, span):
            continue
        text, is_sure = _unit_in(heading)
        readings = _readings(text) if text else []
        if not readings and heading.may_be_datum:
            error = not_a_number(heading.text, heading.row)
            named = "" if isinstance(column, str) else "; if it is the name, give it as `column=`"
            raise Fault(span, f"{data.origin}: {error.message}", f"{error.fix}{named}")
        if not readings:
            if _is_worth_a_warning(heading, unit, column):
                workspace.warn(span, f"{where}, whose unit is not known and could not be checked")
        elif unit.powers and any(each.powers for each in readings):
            _compare(readings, unit, is_sure, where, span)
        # A letter or a dash may also mark a missing value.
        is_mark = not unit.powers or not any(map(str.isalpha, text[1:]))
        if readings and heading.may_be_datum and is_mark and text != unit.label:
            workspace.warn(span, f"{where}, which is taken for its unit")


def _is_worth_a_warning(heading: Heading, unit: Unit, column: object) -> bool:
    """Round brackets in a name often hold a remark, which is no matter if the model spells it."""
    texts = _BRACKETS.findall(heading.text)
    is_left_out = isinstance(column, str) and any(folded(x) not in folded(column) for x in texts)
    if is_left_out or not heading.is_name:
        return True
    hints = (re.search(r"[\[/\d]|thousand|million", x) for x in texts if not x[1:-1].isdigit())
    return bool(unit.powers) and any(hints)


def _compare(readings: list[Unit], unit: Unit, is_sure: bool, where: str, span: Span) -> None:
    alike = [each for each in readings if each.powers and each.dimension == unit.dimension]
    if any(_is_same(each, unit) for each in alike) or not (alike or is_sure):
        return
    labels = [f"{{{each.label}}}" for each in alike]
    if not alike:
        fix = "check the column and the unit; `skip=` and a position pass over a wrong heading"
    elif all(_is_same(each, alike[0]) for each in alike):
        fix = f"write `{labels[0]}` after `read(...)`; it is converted where it is used"
    else:
        fix = f"that is ambiguous: write whichever of {listing(labels)} the file means"
    raise Fault(span, f"{where}, but the model says that it is in {unit.label}", fix)
