import pytest

from imprel.dsl.diagnostics import Diagnostic, Place
from imprel.dsl.suggestions import did_you_mean


def shown(line, word):
    place = Place("m.rel", 1, line.index(word) + 1, len(word), line)
    return str(Diagnostic(place, "wrong")).split("\n")[1:]


def test_layout():
    diagnostic = Diagnostic(Place("m.rel", 3, 5, 2, "a = bb + 1"), "wrong", "mend it")
    assert str(diagnostic) == "m.rel:3:5: wrong\n    a = bb + 1\n        ^^\n    mend it"


def test_a_place_without_a_line():
    assert str(Diagnostic(Place("m.rel"), "unreadable")) == "m.rel: unreadable"


@pytest.mark.parametrize(
    ("line", "word", "expected"),
    [
        ("\ta\t= bad", "bad", ["a = bad", "    ^^^"]),
        ("荷重 = 強度", "強度", ["荷重 = 強度", "       ^^^^"]),
        ("x\u0304 = bad", "bad", ["x\u0304 = bad", "    ^^^"]),
        ("\x1b[2J bad", "bad", ["\\x1b[2J bad", "        ^^^"]),
    ],
)
def test_the_caret_stands_under_the_place(line, word, expected):
    assert shown(line, word) == [f"    {each}" for each in expected]


def test_a_long_line_is_cut_around_the_place():
    excerpt, carets = shown("a + " * 5000 + "bad" + " + a" * 5000, "bad")
    assert len(excerpt) < 140
    assert excerpt.index("bad") == carets.index("^^^")


@pytest.mark.parametrize(
    ("word", "expected"),
    [("strenght", "strength"), ("mpa", "MPa"), ("ds", "sd"), ("σ₁", "σ1"), ("load", None)],
)
def test_did_you_mean(word, expected):
    suggestion = did_you_mean(word, ["strength", "MPa", "sd", "σ1"])
    assert suggestion == (expected and f"did you mean `{expected}`?")
