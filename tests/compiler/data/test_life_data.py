"""Fits to fleets in which few units have failed, against the Weibull's own equations."""

import numpy as np
import pytest
from frontend_support import faults
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import imprel
from imprel.compiler.data.fitting import fit
from imprel.compiler.data.observations import Observations
from imprel.compiler.frontend import compile_model

FAILURES = np.array([310.0, 520.0, 690.0, 880.0])


def weibull_peak(failures, survivors):
    """The shape is the root of an equation that is monotone in it, and the scale follows."""
    logs = np.log(np.append(failures, survivors))

    def slope(shape):
        return special.softmax(shape * logs) @ logs - 1 / shape - np.log(failures).mean()

    shape = optimize.brentq(slope, 1e-3, 1e4, xtol=1e-12)
    return shape, np.exp((special.logsumexp(shape * logs) - np.log(len(failures))) / shape)


def log_likelihood(shape, log_scale, survivors):
    failed, working = (shape * (np.log(each) - log_scale) for each in (FAILURES, survivors))
    return (np.log(shape) + failed - np.exp(failed)).sum() - np.exp(working).sum()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    failures=st.lists(st.integers(1, 990), min_size=3, max_size=8),
    fleet=st.sampled_from([1, 30, 2000, 100_000]),
    ages=st.lists(st.integers(1000, 5000), min_size=1, max_size=3),
    unit=st.sampled_from([1e-6, 1.0, 1e6]),
)
def test_a_weibull_has_its_peak_however_few_have_failed(failures, fleet, ages, unit):
    failures, survivors = unit * np.array(failures), unit * np.repeat(ages, fleet)
    best = fit("weibull", Observations(failures, "", above=survivors), None).best
    shape, scale = weibull_peak(failures, survivors)
    assert best["shape"] == pytest.approx(shape, rel=1e-4)
    assert np.log(best["scale"]) == pytest.approx(np.log(scale), abs=1e-3 / shape)


@pytest.mark.parametrize("fleet", [40, 2000])
def test_the_scale_is_bounded_where_its_profile_crosses_the_threshold(fleet):
    survivors = np.full(fleet, 1000.0)
    box = fit("weibull", Observations(FAILURES, "", above=survivors), 0.95).box
    shape, scale = weibull_peak(FAILURES, survivors)
    drop = 4 * np.log1p(stats.t(2).isf(0.025 / 2) ** 2 / 2) / 2
    for end in np.log(box["scale"]):
        profile = optimize.minimize_scalar(
            lambda x, end=end: -log_likelihood(np.exp(x), end, survivors), bounds=(-8, 4)
        )
        peak = log_likelihood(shape, np.log(scale), survivors)
        assert peak + profile.fun == pytest.approx(drop, rel=1e-3)


def test_an_end_beyond_the_range_of_floats_is_cut_off_there():
    failures, survivors = np.array([30.0, 200.0, 700.0]), np.full(497, 1000.0)
    low, high = fit("weibull", Observations(failures, "", above=survivors), 0.95).box["scale"]
    assert 1000 < low < weibull_peak(failures, survivors)[1] < 1e250 < high < np.inf


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("exponential", lambda x: stats.expon(0, x["mean"])),
        ("normal", lambda x: stats.norm(x["mean"], x["sd"])),
        ("lognormal", lambda x: stats.lognorm(x["log_sd"], 0, x["median"])),
        ("gamma", lambda x: stats.gamma(x["cov"] ** -2, 0, x["mean"] * x["cov"] ** 2)),
        ("gumbel_min", lambda x: stats.gumbel_l(x["loc"], x["scale"])),
        ("frechet", lambda x: stats.invweibull(x["shape"], 0, x["scale"])),
    ],
)
def test_other_families_have_theirs(family, law):
    def likelihood(arguments):
        return law(arguments).logpdf(FAILURES).sum() + 2000 * law(arguments).logsf(1000)

    found = fit(family, Observations(FAILURES, "", above=np.full(2000, 1000.0)), 0.9)
    for name, best in found.best.items():
        assert found.box[name][0] < best < found.box[name][1]
        for factor in (0.999, 1.001):
            assert likelihood({**found.best, name: best * factor}) < likelihood(found.best)


@pytest.mark.parametrize(
    ("rows", "arguments"),
    [
        ("310,1,1\n1000,0,1500\n520,1,2\n,,\n880,1,1\n5,1,0\n1000,0,500", "failed=f, counts=n"),
        ("310,1,1\n>1000,0,2000\n520,1,2\n880,1,1", "counts=n"),
        ("310,1,1\n>1000,0,2000\n520,1,2\n880,1,1", "failed=f, counts=n"),
    ],
)
def test_flags_and_counts_stay_with_their_rows(rows, arguments, tmp_path):
    (tmp_path / "t.csv").write_text(f"t,f,n\n{rows}")
    text = "".join(f'data {x} = read("t.csv", column="{x}")\n' for x in "tfn")
    (found,) = compile_model(f"{text}T ~ fit(weibull, t, {arguments})", folder=tmp_path).fits
    wanted = weibull_peak([310, 520, 520, 880], np.full(2000, 1000))
    assert tuple(found.fit.best.values()) == pytest.approx(wanted, rel=1e-3)


def test_lists_and_data_from_python_are_paired_too():
    text = "T ~ fit(exponential, t, failed=(1, 0, 1), counts=n)"
    model = imprel.parse(text, data={"t": [2, 10, 5], "n": [1, 7, 2]})
    assert model._ir.fits[0].fit.best["mean"] == pytest.approx((2 + 70 + 10) / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1,1,1\n2,2,1", "neither 0 nor 1"),
        ("1,1,1\n2,1,1.5", "not a count"),
        ("1,1,1\n2,1,-1", "not a count"),
        ("1,1,1\n2,0,1e9", "adds up"),
        ("1,0,1\n2,0,1", "no time of failure"),
        ("1,1,1\n>2,1,1", "where the time is `>2`"),
        ("1,1,1\n,1,1\n3,,1\n4,1,1", "entry 2 is missing"),
    ],
)
def test_rows_that_make_no_sense_are_refused(rows, words, tmp_path):
    (tmp_path / "t.csv").write_text(f"t,f,n\n{rows}")
    text = "".join(f'data {x} = read("t.csv", column="{x}")\n' for x in "tfn")
    (fault,) = faults(f"{text}T ~ fit(weibull, t, failed=f, counts=n)", folder=tmp_path)
    assert words in fault.message


def test_columns_of_other_lengths_or_with_units_are_refused():
    assert "has 2" in faults("T ~ fit(weibull, (1, 2, 3), failed=(1, 0))")[0].message
    assert "plain" in faults("T ~ fit(weibull, (1, 2), counts=(4, 3) h)")[0].message
