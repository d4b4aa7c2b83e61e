"""Each rounded step holds the exact result, which mpmath or whole numbers give."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from imprel.backends.engines.certified.cells.integrand import _means
from imprel.backends.engines.certified.marginals.convolution import convolve
from imprel.backends.engines.certified.marginals.staircases import MASS_MARGIN
from imprel.backends.structure.cells import mass
from imprel.compiler.expressions.enclosure import interval
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import rounding

FUNCTIONS = {
    Op.EXP: (mpmath.exp, -800, 800),
    Op.LOG: (mpmath.log, 5e-324, 1e308),
    Op.SIN: (mpmath.sin, -1e12, 1e12),
    Op.COS: (mpmath.cos, -1e12, 1e12),
    Op.ASIN: (mpmath.asin, -1, 1),
    Op.ACOS: (mpmath.acos, -1, 1),
    Op.ATAN: (mpmath.atan, -1e300, 1e300),
    Op.SINH: (mpmath.sinh, -800, 800),
    Op.COSH: (mpmath.cosh, -800, 800),
    Op.TANH: (mpmath.tanh, -50, 50),
    Op.ERF: (mpmath.erf, -10, 10),
    Op.PHI: (mpmath.ncdf, -45, 45),
}
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-10, 10)
numbers |= st.integers(-9, 9).map(lambda each: each / 4)


@pytest.fixture(autouse=True)
def exactly():
    with mpmath.workprec(400), np.errstate(all="ignore"):
        yield


def ranges(elements):
    return st.lists(elements, min_size=1, max_size=2).map(lambda ends: (min(ends), max(ends)))


def inside(ends):
    low, high = map(Fraction, ends)
    return [low, high, (2 * low + high) / 3]


def real(fraction):
    return mpmath.mpf(fraction.numerator) / fraction.denominator


def assert_holds(found, exact):
    assert float(found[0]) <= exact <= float(found[1]), (found, exact)


@settings(max_examples=400)
@given(ranges(numbers), ranges(numbers), st.booleans())
def test_arithmetic_holds_the_exact_result(a, b, exact):
    operands = interval(*a), interval(*b), exact
    for x in inside(a):
        for y in inside(b):
            assert_holds(rounding.add(*operands), x + y)
            assert_holds(rounding.multiply(*operands), x * y)
            if y:
                assert_holds(rounding.divide(*operands), x / y)


@settings(max_examples=300)
@given(
    ranges(numbers),
    st.sampled_from(["2", "3", "-1", "-2", "8", "1/2", "1/3", "-7/10"]),
    st.booleans(),
)
def test_powers_hold_the_exact_result(base, exponent, exact):
    exponent = Fraction(exponent)
    found = rounding.power(interval(*base), exponent, exact)
    for x in inside(base):
        if x > 0 or (x and exponent.denominator == 1):
            assert_holds(found, real(x) ** real(exponent))


@pytest.mark.parametrize("op", FUNCTIONS, ids=lambda op: op.value)
@settings(max_examples=100)
@given(st.data())
def test_functions_hold_the_exact_result(op, data):
    function, low, high = FUNCTIONS[op]
    ends = data.draw(ranges(st.floats(low, high) | st.floats(max(low, -7), min(high, 7))))
    for x in inside(ends):
        assert_holds(rounding.function(op, interval(*ends)), function(real(x)))


def test_the_margin_is_needed_and_is_small():
    low, high = rounding.add(interval(0.1, 0.1), interval(0.2, 0.2))
    assert low <= Fraction(0.1) + Fraction(0.2) < 0.1 + 0.2 <= high
    assert high - low < 1e-15
    assert rounding.add(interval(0.25, 0.25), interval(0.5, 0.5), exact=True) == (0.75, 0.75)


@settings(max_examples=200)
@given(st.floats(-37, 36), st.floats(-15, 0))
def test_the_mass_and_the_mean_of_a_cell(low, digits):
    high = max(low + 10**digits, np.nextafter(low, np.inf))
    near, far = (mpmath.mpf(x) for x in ((-low, -high) if low > 0 else (high, low)))
    exact = mpmath.ncdf(near) - mpmath.ncdf(far)
    cell = np.array([low]), np.array([high])
    assert abs(mass(*cell)[0] - exact) <= MASS_MARGIN * exact + 1e-305
    means = _means(*cell)
    assert_holds((means[0][0], means[1][0]), (mpmath.npdf(low) - mpmath.npdf(high)) / exact)


def test_a_convolution_bounds_its_error_and_keeps_a_far_tail():
    scores = np.linspace(-12, 12, 5000)
    first, second = (
        np.exp(-(scores**2) / 2),
        np.exp(-np.abs(scores) * 5) * (1 + np.sin(99 * scores) / 2),
    )
    found, errors = convolve(first, second)
    assert errors.any()
    for at in range(0, len(found), 199):
        places = range(max(at - 4999, 0), min(at, 4999) + 1)
        exact = mpmath.fdot((first[each], second[at - each]) for each in places)
        assert abs(found[at] - exact) <= errors[at] + 1e-14 * exact
        # One transform of the whole would err by 1e40 times the furthest of these.
        assert errors[at] < 0.01 * exact
