"""Far quantiles, and means that their tails decide."""

import math

import pytest
from scipy import integrate, optimize, stats

import imprel
from imprel.backends.engines.landscapes import sampled
from support import assert_agrees

# The quantity, and its least and greatest mean.
HEAVY = {
    "lognormal": (
        "x ~ pbox(lognormal(log_mean=[0, 1], log_sd=3))\nq = x",
        math.exp(4.5),
        math.exp(5.5),
    ),
    "no variance": (
        "x ~ frechet(shape=1.5, scale=[1, 2])\nq = x",
        math.gamma(1 / 3),
        2 * math.gamma(1 / 3),
    ),
    "downward": (
        "x, y ~ lognormal(log_mean=0, log_sd=2)\nq = 1 - x*y",
        1 - math.exp(4),
        1 - math.exp(4),
    ),
}


@pytest.mark.parametrize("form", ["pbox({})", "{}"], ids=["free", "parametric"])
def test_a_far_quantile_counts_the_load_that_is_small_in_the_body(form):
    wind = form.format("gumbel_max(loc=[95, 105], scale=10)")
    text = f"wind ~ {wind}\nquake ~ lognormal(median=2, log_sd=1)\nq = max(wind, quake)"
    band = imprel.parse(text).cdf("q", seed=1, at=100, quantiles=0.999999)

    def truth(loc):
        laws = stats.gumbel_r(loc, 10), stats.lognorm(1, scale=2)
        return optimize.brentq(
            lambda q: sum(law.logcdf(q) for law in laws) - math.log(0.999999), 100, 1000
        )

    assert band.converged
    (row,) = band.quantiles
    assert_agrees(row.lower, truth(95), widest=0.01)
    assert_agrees(row.upper, truth(105), widest=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_default_table_searches_the_parameters_of_its_last_row(seed):
    text = """
        tuning = [0, 4]
        surge ~ bernoulli(p=0.004)
        flow ~ normal(20, 2)
        level = flow + 0.3*tuning + surge*40*exp(-(tuning - 1.3)^2/0.1)
    """

    def quantile(tuning):
        def excess(level):
            calm = level - 0.3 * tuning
            surged = calm - 40 * math.exp(-((tuning - 1.3) ** 2) / 0.1)
            return 0.996 * stats.norm.sf(calm, 20, 2) + 0.004 * stats.norm.sf(surged, 20, 2) - 1e-3

        return optimize.brentq(excess, 0, 100)

    quantiles = [quantile(step / 50) for step in range(201)]
    last = imprel.parse(text).cdf("level", seed=seed).quantiles[-1]
    assert last.probability == 0.999
    assert_agrees(last.lower, min(quantiles))
    assert_agrees(last.upper, max(quantiles))


@pytest.mark.parametrize(("text", "lower", "upper"), HEAVY.values(), ids=HEAVY)
def test_a_heavy_tailed_mean(text, lower, upper):
    result = imprel.parse(text).mean("q", seed=1)
    assert result.converged
    assert_agrees(result.lower, lower, widest=0.03)
    assert_agrees(result.upper, upper, widest=0.03)


@pytest.mark.parametrize("max_calls", [300, 3000, 30_000])
@pytest.mark.parametrize(("text", "lower", "upper"), HEAVY.values(), ids=HEAVY)
def test_a_heavy_tailed_mean_cut_short_holds_the_truth(text, lower, upper, max_calls):
    result = imprel.parse(text).mean("q", seed=1, max_calls=max_calls)
    assert result.calls <= max_calls
    assert not result.converged
    assert result.lower.ci[0] <= lower <= result.lower.ci[1]
    assert result.upper.ci[0] <= upper <= result.upper.ci[1]


def test_a_root_that_is_undefined_only_beyond_all_reach_leaves_a_mean_alone():
    result = imprel.parse("m ~ normal(mean=10, sd=1)\ny = sqrt(m)").mean("y", seed=1)
    truth = integrate.quad(lambda m: math.sqrt(m) * stats.norm.pdf(m, 10), 1, 20)[0]
    assert result.converged
    assert_agrees(result.upper, truth, 1e-8, widest=0.01)


@pytest.mark.slow
def test_a_rare_undefined_value_that_only_the_survey_draws_leaves_the_mean_unknown():
    result = imprel.parse("m ~ normal(mean=3.9, sd=1)\ny = sqrt(m)").mean("y", seed=5)
    assert (result.lower.value, result.upper.value) == (-math.inf, math.inf)
    assert "undefined with probability" in result.warnings[0]


def test_the_parameters_of_a_rare_loss_are_searched_for_its_probability():
    text = """
        x[1..6] ~ normal(mean=[-0.3, 0.4], sd=1)
        cost ~ lognormal(median=[1, 1.1], log_sd=0.2)
        q = cost + if(parallel(1.8 - abs(x[i]) for i in 1..6) <= 0, 4e6, 0)
    """

    def truth(mean, median):
        chance = stats.norm.sf(1.8, mean) + stats.norm.cdf(-1.8, mean)
        return median * math.exp(0.02) + 4e6 * chance**6

    result = imprel.parse(text).mean("q", seed=1)
    assert result.converged
    assert_agrees(result.lower, truth(0, 1), widest=0.1)
    assert_agrees(result.upper, truth(0.4, 1.1), widest=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_rare_loss_that_moves_with_the_parameters(seed):
    """Over all their values the island is common. At any one of them it is rare."""

    def truth(x, y):
        # The mean of a cone's height is the integral of the chances of its discs.
        return integrate.quad(lambda r: stats.ncx2.cdf(r**2, 2, x**2 + y**2), 0, 0.05)[0]

    model = imprel.parse(
        "a, b ~ normal(mean=[-0.1, 0.4], sd=1)\nloss = max(0.05 - hypot(a + 0.7, b - 0.4), 0)"
    )
    result = model.mean("loss", seed=seed)
    assert_agrees(result.lower, truth(1.1, 0.5))
    assert_agrees(result.upper, truth(0.6, 0))


def mean_with_island(quantity, seed):
    """The result, and the true bounds on the mean of the loss alone."""
    model = imprel.parse(
        "x1, x2, x3, x4 ~ normal(mean=[-0.273, 0.135], sd=1)\n"
        "loss = if(hypot(x1 + 0.69, x2 + 2.67, x3 + 0.83, x4 - 1.42) <= 0.18, 130000, 0)\n"
        + quantity
    )
    furthest, nearest = (0.825, 2.805, 0.965, 1.693), (0.417, 2.397, 0.557, 1.285)
    chances = stats.ncx2.cdf(0.18**2, 4, [math.hypot(*x) ** 2 for x in (furthest, nearest)])
    return model.mean("q", seed=seed), 130000 * chances


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_a_rare_loss_that_is_rarer_than_the_tail_of_the_body(seed):
    result, losses = mean_with_island("body ~ normal(1, 0.2)\nq = body + loss", seed)
    for bound, loss in zip((result.lower, result.upper), losses, strict=True):
        assert_agrees(bound, 1 + loss, widest=0.03 if result.converged else 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_rare_loss_is_searched_though_the_search_of_the_mean_does_not_settle(seed):
    result, losses = mean_with_island("q = loss", seed)
    assert [result.lower.value, result.upper.value] == pytest.approx(losses, rel=0.04)


@pytest.mark.slow
def test_a_search_that_loses_a_rare_loss_leaves_the_mean_in_doubt(monkeypatch):
    monkeypatch.setattr(sampled, "moved_by", lambda *_: [])
    result, (least, _) = mean_with_island("q = loss", 1)
    assert result.lower.value > 1.1 * least, "the search was to be misled"
    assert result.lower.ci[0] <= least
    assert not result.converged
