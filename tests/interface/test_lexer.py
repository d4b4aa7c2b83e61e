"""The Pygments lexer."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pygments.lexers import get_lexer_by_name, get_lexer_for_filename
from pygments.token import Comment, Error, Keyword, Name, Number, String

from imprel.lexer import ImprelLexer
from support import EXAMPLES


def tokens(text):
    return [(kind, part) for _, kind, part in ImprelLexer().get_tokens_unprocessed(text)]


def of_kind(text, wanted):
    return [part for kind, part in tokens(text) if kind is wanted]


@pytest.mark.parametrize(
    ("text", "keywords", "units"),
    [
        ("limit g = 12 in - x", ["limit"], ["in"]),
        ("limit = 3\ndata = limit", [], []),
        ("s = sum(2*x[i] for i in 1..3) kN", ["for", "in"], ["kN"]),
        ("A = [9, 11] cm^2 * 9.81 {m/s^2} * 5 %", [], ["cm^2", "{m/s^2}", "%"]),
        ("copula frank(theta=2) on a, b", ["copula", "on"], []),
        ("copula comonotone on a, b", ["copula", "on"], []),
        ("data wind kN\nx = wind", ["data"], ["kN"]),
        (
            "extern f(a: kN increasing,\n b decreasing, c: m) -> mm",
            ["extern", "increasing", "decreasing"],
            ["kN", "m", "mm"],
        ),
        (
            "extern f(x[1..n]: MPa, y[1..2] increasing) -> u[1..n]: mm decreasing(x)",
            ["extern", "increasing", "decreasing"],
            ["MPa", "mm"],
        ),
        ("extern f(a) -> (u[1..n]: mm, s: MPa)", ["extern"], ["mm", "MPa"]),
        ("y = if(x < 1 and on > 2, 1, 0)", [], []),
        ("e ~ evidence([1, 2]: p, [2, 3]: q)", [], []),
    ],
)
def test_words_are_keywords_and_units_only_where_they_stand(text, keywords, units):
    assert of_kind(text, Keyword) == keywords
    assert of_kind(text, Keyword.Type) == units


def test_numbers_strings_comments_and_names():
    text = 'σ_y[1..3] = read("a # b") + 1.5e-3  # "why"'
    assert of_kind(text, Number) == ["1", "3", "1.5e-3"]
    assert of_kind(text, String) == ['"a # b"']
    assert of_kind(text, Comment.Single) == ['# "why"']
    assert of_kind(text, Name) == ["σ_y"]
    assert of_kind(text, Name.Function) == ["read"]


def assert_lossless(text):
    assert "".join(part for _, part in tokens(text)) == text
    assert not of_kind(text, Error)


def test_the_examples_lose_nothing():
    for file in EXAMPLES.rglob("*.rel"):
        assert_lossless(file.read_text("utf-8"))


@given(
    st.lists(st.sampled_from(["extern f(", "data ", "for i in", *"1.e{}):\n\r\"'# ^"]) | st.text())
)
def test_no_text_is_lost(parts):
    assert_lossless("".join(parts))


def test_pygments_finds_it():
    assert isinstance(get_lexer_by_name("imprel"), ImprelLexer)
    assert isinstance(get_lexer_for_filename("beam.rel"), ImprelLexer)
