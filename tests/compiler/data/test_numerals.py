"""The one reader of numbers, against what Fortran, C and spreadsheets print."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from imprel.compiler.data import numerals


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0D+03", 1000.0),
        ("-.25d-1", -0.025),
        ("1.0-100", 1e-100),
        ("-0.5+101", -5e100),
        ("\u22121.5E\u22122", -0.015),
        ("1.#INF", math.inf),
        ("-1.#INF00e+000", -math.inf),
        ("-Infinity", -math.inf),
        ("+Inf", math.inf),
    ],
)
def test_a_number_is_read_alone_or_before_its_unit(text, value):
    assert numerals.whole(text, "") == numerals.leading(f"{text} mm", "") == value


@pytest.mark.parametrize(
    "text",
    ["-1.#IND00", "1.#QNAN", "1.#SNAN0", "1.#J", "-1.$", "NaN", "-nan(ind)", "NaNQ"],
)
def test_what_has_no_value_is_nan_and_never_one(text):
    assert math.isnan(numerals.whole(text, ""))
    assert math.isnan(numerals.leading(f"{text} mm", ""))
    assert numerals.is_inside(f"u = {text}", 6)
    assert not numerals.is_finite(text, ".")


@pytest.mark.parametrize(
    "text", ["10-100", "1,5", "1.5E", "1.0-10", "1.5 E+03", "1.5Q+03", "info", "nano", "2020-01-31"]
)
def test_what_only_starts_like_a_number_is_refused(text):
    with pytest.raises(numerals.NumeralError):
        numerals.leading(text, "")


def test_stars_are_a_field_that_overflowed():
    with pytest.raises(numerals.NumeralError, match="overflowed"):
        numerals.whole("*****", "")


@settings(derandomize=True, max_examples=200)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_spelling_of_a_float_gives_it_back(value):
    printed = f"{value:.17E}"
    digits, exponent = printed.split("E")
    fortran = digits + exponent if len(exponent) == 4 else f"{digits}D{exponent}"
    for text in (printed, fortran, repr(value), f"{value:,}"):
        for mark, cell in ((".", text), (",", text.translate(str.maketrans(".,", ",.")))):
            assert numerals.is_finite(cell, mark)
            assert numerals.finite_value(cell, mark) == value
    assert numerals.whole(fortran, "") == value
