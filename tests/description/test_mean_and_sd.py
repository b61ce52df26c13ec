"""Distributions by their mean and sd, and delays that are censored at both ends, against SciPy and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

import lawpal_stan as lp
from lawpal_stan._description.expressions import Evaluator
from lawpal_stan._description.mean_and_sd import BY_MEAN
from lawpal_stan._description.priors import FAMILIES, parse_prior
from tests.description.models import sir


def in_scipy(text):
    prior = parse_prior(text, "prior")
    name, *arguments = FAMILIES[prior.family].scipy(*prior.arguments)
    return getattr(stats, name)(*arguments)


def text_of(name, mean, sd):
    return f"{name}(mean={mean})" if name == "exponential" else f"{name}(sd={sd}, mean = {mean})"


def shares_of(delay, params=None, **cases):
    model = sir(cases={"delay": delay, **cases})
    shares = np.array(Evaluator(model._description.streams[0].delay.shares)(params or {}))
    return np.pad(shares, (0, max(cases.get("max_delay", 0) + 1 - len(shares), 0)))  # Zeros at the end are dropped.


def by_quadrature(distribution, longest):
    """The first event is at a uniform time u of day 0, and the second falls on day d."""

    def chance(day):
        return integrate.quad(lambda u: distribution.cdf(day + 1 - u) - distribution.cdf(day - u), 0, 1)[0]

    chances = np.array([chance(day) for day in range(longest + 1)])
    return chances / chances.sum()


@pytest.mark.parametrize("name", BY_MEAN)
def test_a_prior_has_its_mean_and_sd(name):
    found = in_scipy(text_of(name, 0.3, 0.2))
    assert (found.mean(), found.std()) == pytest.approx((0.3, 0.3 if name == "exponential" else 0.2), rel=1e-9)


@pytest.mark.parametrize("sd", [0.05, 0.5, 1, 3])
def test_a_weibull_has_any_spread(sd):
    found = in_scipy(text_of("weibull", 1, sd))
    assert (found.mean(), found.std()) == pytest.approx((1, sd), rel=1e-8)


@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull", "exponential"])
@pytest.mark.parametrize(("mean", "sd"), [(5.1, 2.3), (1.2, 1.5), (2, 0.5)])
def test_a_delay_is_censored_at_both_ends_whether_known_or_estimated(name, mean, sd):
    truth = by_quadrature(in_scipy(text_of(name, mean, sd)), 9)
    assert shares_of(text_of(name, mean, sd), max_delay=9) == pytest.approx(truth, abs=1e-7)
    estimated = text_of(name, "normal(4, 1) T[0, ]", "gamma(mean=2, sd=0.3)")
    params = {"cases_delay_mean": mean, "cases_delay_sd": sd}
    assert shares_of(estimated, params, max_delay=9) == pytest.approx(truth, abs=1e-4)


def test_a_censored_delay_keeps_its_mean():
    assert shares_of("gamma(mean=1.3, sd=1)", max_delay=30) @ np.arange(31) == pytest.approx(1.3)


@pytest.mark.parametrize("mean", [3, "beta"])
def test_a_list_of_delays_is_their_sum(mean):
    first, second = (by_quadrature(in_scipy(text), 25) for text in ("weibull(mean=5.1, sd=2.3)", "gamma(mean=3, sd=2)"))
    truth = np.convolve(np.convolve(first, second), [0, 0, 0.25, 0.75])[:21]
    delays = ["weibull(mean=5.1, sd=2.3)", f"gamma(mean={mean}, sd=2)".replace("beta", "3 + beta"), 2, [0.25, 0.75]]
    assert shares_of(delays, {"beta": 0}, max_delay=20) == pytest.approx(truth / truth.sum(), abs=1e-4)


def test_a_sum_of_delays_is_cut_where_little_is_left():
    shares = shares_of(["lognormal(mean=5.1, sd=2.3)", "gamma(mean=3, sd=2)"])
    assert len(shares) < 22
    assert shares @ np.arange(len(shares)) == pytest.approx(8.1, rel=0.01)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        ("gamma(mean=3)", r"write gamma\(mean=…, sd=…\)"),
        ("gamma(shape=3, rate=1)", "without names"),
        ("gamma(3, sd=1)", "without names"),
        ("cauchy(mean=3, sd=1)", "These can be given by their mean and sd"),
        ("gamma(mean=-3, sd=1)", "mean of gamma must be above zero"),
        ("gamma(mean=3, sd=0)", "sd of gamma must be above zero"),
        ("beta(mean=0.5, sd=0.6)", "has an sd below 0.5"),
        ("gamma(mean=normal(3, 1), sd=1)", "the delay's mean can go negative"),
        (["gamma(mean=3, sd=1)", [0.5, 0.2]], "must add up to 1"),
        (["gamma(mean=3, sd=1)", 0.5], "whole number"),
        (["gamma(mean=30, sd=3)", "gamma(mean=30, sd=3)"], "may reach 60 days"),
        ([["gamma(mean=3, sd=1)", 1], 2], "no such list"),
    ],
)
def test_a_faulty_delay_is_refused(delay, message):
    with pytest.raises(lp.ModelError, match=message):
        shares_of(delay)
