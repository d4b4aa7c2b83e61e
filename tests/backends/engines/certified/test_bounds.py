"""Guaranteed bounds against closed forms and quadrature, with no allowance for sampling."""

import math

import pytest
from scipy import integrate, special, stats

import imprel
from benchmarks import certified as benchmark
from support import example, phi

NORMALS = "x, y, z ~ normal(0, 1)\nlimit g = "
LOOSE = "x[1..8] ~ lognormal(median=1, log_sd=0.3)\nlimit g = 14 - "
LOOSE += " - ".join(f"x[{at + 1}]*x[{(at + 1) % 8 + 1}]^2" for at in range(8))


def over_a_normal(chance):
    def weighted(score):
        return chance(score) * stats.norm.pdf(score)

    return integrate.quad(weighted, -12, 12, epsabs=0, epsrel=1e-10, limit=300, points=[0])[0]


def all_beyond(score, count, corr):
    return over_a_normal(lambda z: phi((corr**0.5 * z - score) / (1 - corr) ** 0.5) ** count)


def product_beyond(value):
    return integrate.quad(lambda x: special.k0(x) / math.pi, value, 200, epsabs=0, epsrel=1e-10)[0]


# The model, and its lower and upper bound, or the one probability.
MODELS = {
    "linear normal": ("x[1..200] ~ normal(1, 1)\nlimit g = 300 - sum(x)", phi(-100 / 200**0.5)),
    "sum far in its tail": (
        "x[1..10] ~ exponential(rate=1)\nlimit g = 60 - sum(x)",
        stats.gamma.sf(60, 10),
    ),
    "sum that ends at zero": (
        "x[1..6] ~ exponential(rate=1)\nlimit g = sum(x) - 0.05",
        stats.gamma.cdf(0.05, 6),
    ),
    "heavy sum": (
        "x[1..3] ~ student_t(df=1, loc=0, scale=1)\nlimit g = 1e6 - sum(x)",
        stats.cauchy.sf(1e6 / 3),
    ),
    "product of either sign": (NORMALS + "12 - x*y", product_beyond(12)),
    "island": (NORMALS + "hypot(x - 3, y, z - 4) - 0.1", stats.ncx2.cdf(0.01, 3, 25)),
    "k of n with a shared load": (
        "r[1..12], s ~ normal(0, 1)\nlimit g = at_least(3, 5 + r[i] - s for i in 1..12)",
        over_a_normal(lambda s: stats.binom.sf(2, 12, phi(s - 5))),
    ),
    "overlapping modes": (
        NORMALS + "series(6 - x - z, 6 - y - z)",
        2 * phi(-6 / 2**0.5) - all_beyond(6 / 2**0.5, 2, 0.5),
    ),
    "nested system": (
        NORMALS + "parallel(series(2 - x, 2 - y), 2 - z, 1 - x)",
        phi(-2) * (phi(-2) + (phi(-1) - phi(-2)) * phi(-2)),
    ),
    "one variable in a product and a minimum": (
        "w, x ~ uniform(0, 2)\nlimit g = min(w*x, x) - 0.5",
        0.25 + (math.log(4) / 2 + 0.5) / 4 - 0.125,
    ),
    "gaussian copula": (
        "x[1..8] ~ exponential(rate=1)\ncopula gaussian(corr=0.3) on x\n"
        "limit g = parallel(3 - x[i] for i in 1..8)",
        all_beyond(stats.norm.isf(math.exp(-3)), 8, 0.3),
    ),
    "unknown correlation": (
        "x, y ~ normal(0, 1)\ncopula gaussian(corr=[-0.5, 0.5]) on x, y\nlimit g = 4 - x - y",
        phi(-4),
        phi(-4 / 3**0.5),
    ),
    "comonotone": (
        "x, y ~ exponential(rate=1)\ncopula comonotone() on x, y\nlimit g = 30 - x - 2*y",
        math.exp(-10),
    ),
    "parameter with an inner extreme": (
        "c = [-1, 2]\nx ~ normal(0, 1)\nlimit g = 4 - abs(x - c)",
        2 * phi(-4),
        phi(-2) + phi(-6),
    ),
    "narrow peak of a parameter": (
        "c = [0, 100]\nx ~ normal(0, 1)\nlimit g = 5 - x - 3*exp(-(1000*(c - 31.4159))^2)",
        phi(-5),
        phi(-2),
    ),
    "interval that ties two parts": (
        "c ~ interval(-1, 1)\nx, y ~ normal(0, 1)\nlimit g = parallel(3 - x - c, 3 - y + c)",
        phi(-4) ** 2,
        over_a_normal(lambda x: phi(-max(6 - x, 2)) * (x >= 2)),
    ),
    "interval across a jump": (
        "c ~ interval(0, 1)\nx ~ normal(0, 1)\nlimit g = 4 - x - if(c < 0.3, 5*c, 0)",
        phi(-4),
        phi(-2.5),
    ),
    "a jump over a dip": (
        "c ~ interval(0, 1)\nx ~ normal(0, 1)\nlimit g = 2 - x + abs(if(c < 0.5, -1, 2))",
        phi(-4),
        phi(-3),
    ),
    "a jump over a crest": (
        "c ~ interval(0, 1)\nx ~ normal(0, 1)\nlimit g = 4 - x - cos(if(c < 0.5, -1, 2))",
        phi(math.cos(2) - 4),
        phi(math.cos(1) - 4),
    ),
    "fuzzy": (
        "c ~ fuzzy(0, 1, 3)\nx ~ exponential(rate=1)\nlimit g = 12 - x - c",
        math.exp(-12) * (math.e - 1),
        math.exp(-9) * (1 - math.exp(-2)) / 2,
    ),
    "evidence": (
        "c ~ evidence([0, 1]: 0.999, [2, 4]: 0.001)\nx ~ normal(0, 1)\nlimit g = 6 - x - c",
        0.999 * phi(-6) + 0.001 * phi(-4),
        0.999 * phi(-5) + 0.001 * phi(-2),
    ),
    "a tie that fails": (
        "a, b ~ evidence([1, 1]: 0.25, [2, 2]: 0.75)\nlimit g = 3 - a - b",
        1 - 0.25**2,
    ),
    "a strict condition at the end of an interval": (
        "c ~ interval(1, 2)\nx ~ normal(0, 1)\nlimit g = if(c < 1, 0, 3) - x",
        phi(-3),
    ),
    "a strict condition that is always a tie": (
        "c ~ interval(1, 1)\nx ~ normal(0, 1)\nlimit g = if(c < 1, 0, 3) - x",
        phi(-3),
    ),
    "undefined counts both ways": (
        "x ~ normal(3, 1)\nlimit g = 2.5 - sqrt(x)",
        phi(-3.25),
        phi(-3.25) + phi(-3),
    ),
}


def assert_encloses(result, truths):
    """The references are good to 1e-8."""
    for bound, truth in ((result.lower, truths[0]), (result.upper, truths[-1])):
        assert bound.ci[0] <= truth * (1 + 1e-8), (bound, truth)
        assert truth * (1 - 1e-8) <= bound.ci[1], (bound, truth)


@pytest.mark.parametrize("name", MODELS)
def test_an_enclosure_holds_the_truth_and_is_narrow(name):
    text, *truths = MODELS[name]
    result = imprel.parse(text).solve("certified")
    assert result.converged
    assert result.proved
    assert_encloses(result, truths)
    for bound in (result.lower, result.upper):
        assert benchmark.width_of(bound) <= 0.05
        assert bound.value == pytest.approx(sum(bound.ci) / 2, abs=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("max_calls", [1, 700])
def test_a_run_cut_short_is_wide_and_not_wrong(name, max_calls):
    text, *truths = MODELS[name]
    result = imprel.parse(text).solve("certified", max_calls=max_calls)
    assert result.converged == all(
        benchmark.width_of(x) <= 0.05 for x in (result.lower, result.upper)
    )
    assert result.calls <= max_calls
    assert_encloses(result, truths)


@pytest.mark.parametrize("name", benchmark.CASES)
def test_the_reference_cases(name):
    case = benchmark.CASES[name]
    result = imprel.parse(case["model"]).solve("certified")
    for side in ("lower", "upper"):
        assert benchmark.holds(getattr(result, side), case[side])
        assert benchmark.width_of(getattr(result, side)) <= 0.05


def test_a_finer_precision_narrows_it():
    text, truth = MODELS["product of either sign"]
    result = imprel.parse(text).solve("certified", precision=0.004)
    assert benchmark.width_of(result.upper) <= 0.004
    assert_encloses(result, [truth])


def test_the_seed_changes_nothing():
    first, second = (example("parabola_parametric").solve("certified", seed=x) for x in (1, 2))
    assert (first.lower, first.upper) == (second.lower, second.upper)


def test_tangled_variables_end_unconverged_with_the_reason():
    result = imprel.parse(LOOSE).solve("certified", max_calls=20_000)
    assert not result.converged
    assert "max_calls" in result.warnings[0]


def test_data():
    model = imprel.parse(
        "data d\nx ~ ks(d, confidence=0.95, support=[0, 100])\nlimit g = 40.5 - x",
        data={"d": list(range(1, 51))},
    )
    distance = stats.kstwo.ppf(0.95, 50)
    assert_encloses(model.solve("certified", precision=1e-3), [0.2 - distance, 0.2 + distance])


@pytest.mark.slow
def test_generated_models_are_always_enclosed():
    from benchmarks.generated.cases import generate
    from benchmarks.generated.judge import judge

    cases = (generate(seed) for seed in range(1000, 1016))
    taken = [each for each in cases if not {"mean", "moments", "unknown_copula"} & set(each.kinds)]
    outcomes = [judge(each, "certified", max_calls=30_000) for each in taken]
    assert [each.faults for each in outcomes if each.count("outside") + each.count("raised")] == []
    assert sum(each.converged for each in outcomes) >= len(outcomes) / 2


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        ("x ~ moments(mean=0, sd=1)\nlimit g = 3 - x", {}, "moments of `x`"),
        (NORMALS + "3 - x - y\ncopula frank(theta=2) on x, y", {}, "neither Gaussian"),
        (NORMALS + "3 - x", {"black_box": True}, "black box"),
        (NORMALS + "3 - x", {"samples": 100}, "samples"),
    ],
)
def test_what_it_cannot_prove_is_refused_with_the_reason(text, options, reason):
    with pytest.raises(imprel.UsageError, match=reason):
        imprel.parse(text).solve("certified", **options)
