from fractions import Fraction

import pytest

from imprel.dsl import syntax
from imprel.dsl.parser import build_parser, parse_program
from imprel.dsl.source import Source


def parse(text):
    return parse_program(Source(text, "model.rel"))


def statement(text):
    program = parse(text)
    assert program.errors == ()
    (only,) = program.statements
    return only


def test_the_grammar_has_no_conflicts():
    assert build_parser(strict=True).options.strict


def test_a_long_sum_is_flat():
    chain = statement("y = " + " - ".join(["a*b"] * 600)).value
    assert (len(chain.operands), set(chain.operators)) == (600, {"-"})


def test_a_range_is_not_a_decimal_point():
    (target,) = statement("x[1..7] ~ f()").targets
    (steps,) = target.indices
    assert (steps.first.value, steps.last.value) == (1, 7)


def test_keywords_need_word_boundaries():
    assert statement("limits = notch + order + fork + android").name.name == "limits"


def test_compound_unit():
    unit = statement("y = 1 {kN*m^-2/(s*K^(1/2))^2}").value.unit
    powers = [(factor.name, factor.power) for factor in unit.factors]
    assert powers == [("kN", 1), ("m", -2), ("s", -2), ("K", Fraction(-1))]


def test_extern():
    extern = statement(
        "extern f(a: kN increasing, b decreasing, c: {N*m}, increasing) -> mm^2 = command(\n"
        "    ('solver', \"C:\\new # folder\"),  # remark\n"
        "    timeout=60 s,\n"
        ")"
    )
    arguments = [
        (a.target.name, a.unit and a.unit.span.text, a.direction) for a in extern.arguments
    ]
    assert arguments == [
        ("a", "kN", "increasing"),
        ("b", None, "decreasing"),
        ("c", "{N*m}", None),
        ("increasing", None, None),
    ]
    assert extern.outputs[0].unit.span.text == "mm^2"
    (words,) = extern.provider.positional
    assert [word.value for word in words.items] == ["solver", "C:\\new # folder"]
    assert statement("extern f(a)").provider is None


def test_data():
    data = statement("data wind = read(“wind.csv”, column=‘W’) kN")
    assert isinstance(data, syntax.DataDefinition)
    assert data.value.value.positional[0].value == "wind.csv"


def test_spans_point_into_continued_lines():
    call = statement("\n\ny = f(1,\r\n\tsecond)").value
    place = call.positional[1].span.place
    assert (place.line, place.column, place.length, place.excerpt) == (4, 2, 6, "\tsecond)")


@pytest.mark.parametrize("following", ["b = 2", "b ~ f(1)", "limit b = 2"])
def test_an_unclosed_bracket_spares_the_next_statement(following):
    program = parse(f"a = f(x=1,\n  y=(2)\n{following}")
    (error,) = program.errors
    assert (error.span.line, error.span.text) == (1, "(")
    assert [each.defines[0].name for each in program.statements] == ["a", "b"]


def test_a_missing_comma_between_lines_is_not_an_unclosed_bracket():
    (error,) = parse("x ~ normal(\n  mean=1 kN\n  sd=2 kN\n)").errors
    assert (error.span.line, error.fix) == (3, "add a comma before it")
