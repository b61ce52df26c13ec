"""Stays that are given in days, against the moments of the time at which a cohort leaves."""

import numpy as np
import pytest

import lawpal_stan as lp
from tests.description.mean_field import mean_field
from tests.description.models import FLOWS, PARAMS, sir


def cohort(exits, step=1, **keys):
    """Everyone enters I in the first step."""
    return lp.Model(
        population=1000,
        step=step,
        flows={"S -> I": 1e6} | exits,
        observe={"cases": {"flow": "S -> I", "reporting": 1}},
        **keys,
    )


def stay_lengths(model, params=None, flow="I -> R", days=150):
    """Each possible length of stay, and the share of the cohort who leave by the flow after it."""
    step = model.to_dict()["step"]
    left = mean_field(model, params or {}, int(days / max(step, 1)), period_days=int(max(step, 1)))[flow][:, 0] / 1000
    return step * np.arange(len(left)), np.diff(left, prepend=0)


def mean_and_sd(lengths, shares):
    mean = np.average(lengths, weights=shares)
    return mean, np.sqrt(np.average((lengths - mean) ** 2, weights=shares))


@pytest.mark.parametrize(
    ("days", "sd", "step"),
    [(5.2, 2.1, 1), (5.2, 2.1, 0.25), (5.2, 2.1, 2), (5, 4.2, 1), (5, 20**0.5, 1), (4, 0, 1), (3.5, 0.5, 1), (6, 3, 1)],
)
def test_a_stay_has_its_mean_and_spread_at_any_step(days, sd, step):
    model = cohort({"I -> R": {"days": days, "sd": sd}}, step)
    assert mean_and_sd(*stay_lengths(model)) == pytest.approx((days, sd), abs=1e-5)


@pytest.mark.parametrize(("step", "stages"), [(1, 1), (0.25, 1), (3, 1), (1, 2), (1, 3)])
def test_a_stay_with_no_spread_has_its_mean_in_any_stages(step, stages):
    model = cohort({"I -> R": {"days": 3}}, step, stages={"I": stages})
    assert mean_and_sd(*stay_lengths(model))[0] == pytest.approx(3)


@pytest.mark.parametrize(("days", "sd"), [(5, 2), (6.3, 1.9), (4.4, 2.6)])
def test_an_estimated_stay_has_the_moments_of_each_draw(days, sd):
    model = cohort({"I -> R": {"days": "gamma(mean=5, sd=0.5)", "sd": "gamma(mean=2, sd=0.3)"}})
    assert model.parameters == ("I_days", "I_sd")
    assert mean_and_sd(*stay_lengths(model, {"I_days": days, "I_sd": sd})) == pytest.approx((days, sd))


def test_a_stay_has_the_likelihood_of_the_rate_that_gives_it():
    counts, params = [3, 4, 8, 7, 12, 15], {"beta": 0.5, "gamma": 0.2, "mu": 0.6}
    by_rate = sir(flows=FLOWS | {"I -> R": "-log1p(-1 / (2 + gamma))"})
    by_days = sir(flows=FLOWS | {"I -> R": {"days": "2 + gamma"}})
    assert by_days.log_likelihood(counts, params) == pytest.approx(by_rate.log_likelihood(counts, params), rel=1e-12)


def test_exits_share_the_end_of_one_stay():
    model = cohort({"I -> D": {"share": 0.2}, "I -> R": {"days": 5.2, "sd": 2.1}})
    for flow, share in (("I -> D", 0.2), ("I -> R", 0.8)):
        lengths, shares = stay_lengths(model, flow=flow)
        assert (shares.sum(), *mean_and_sd(lengths, shares)) == pytest.approx((share, 5.2, 2.1))


def test_a_rate_cuts_a_stay_short_as_an_independent_hazard_would():
    stay = {"I -> R": {"days": 5.2, "sd": 2.1}}
    lengths, shares = stay_lengths(cohort(stay))
    finishing = stay_lengths(cohort(stay | {"I -> Q": 0.07, "I ->": 0.03}))[1]
    assert finishing == pytest.approx(shares * np.exp(-0.1 * lengths))


@pytest.mark.parametrize("early", [{}, {"E -> Q": 0.1, "I -> Q": 0.15}, {"I -> J": 0.15, "J -> R": {"days": 2}}])
def test_r0_counts_the_infectious_days_of_a_cohort(early):
    exits = {"E -> I": {"days": 3.3, "sd": 1.5}, "I -> R": {"days": 5.2, "sd": 2.1}} | early
    infectious = ["I", "J"] if "I -> J" in early else ["I"]
    keys = {"population": 1000, "observe": {"cases": {"flow": "E -> I", "reporting": 1}}}
    paths = mean_field(lp.Model(flows={"S -> E": 1e6} | exits, **keys), {}, 100)
    days_infectious = sum(paths[name].sum() for name in infectious) / 1000
    model = lp.Model(flows={"S -> E": f"0.4 * ({'+'.join(infectious)}) / N"} | exits, initial={"I": 1}, **keys)
    assert model.reproduction_number(params={}) == pytest.approx(0.4 * days_infectious)


def test_those_who_start_in_a_stay_leave_as_from_a_steady_state():
    model = sir(flows={"S -> X": "beta * gamma", "I -> R": {"days": 5, "sd": 4}}, cases={"flow": "I -> R"})
    assert mean_field(model, PARAMS, 1)["I -> R"][0, 0] == pytest.approx(10 / 5)


@pytest.mark.parametrize(
    ("exits", "keys", "message"),
    [
        ({"I -> R": {"days": 0.5}}, {}, "too short for steps of 1 day"),
        ({"I -> R": {"days": 2}}, {"stages": {"I": 3}}, "each of its 3 stages"),
        ({"I -> R": {"days": 5, "sd": 4.8}}, {}, "cannot give a spread of sd = 4.8 .* from 0 to 4.47. Take a shorter"),
        ({"I -> R": {"days": 5.5, "sd": 0.2}}, {}, "cannot give a spread of sd = 0.2 .* from 0.5 to"),
        ({"I -> R": {"days": 5, "sd": 7}}, {}, "split the compartment"),
        ({"I -> R": {"days": 5.2, "sd": 2.1}}, {"stages": {"I": 2}}, "needs 3 stages"),
        ({"I -> R": {"days": 500, "sd": 5}}, {}, "needs 477 stages"),
        ({"I -> R": {"days": "lognormal(log(2), 1)"}}, {}, "narrow the priors"),
        ({"I -> R": {"days": "normal(1, 1)"}}, {}, "must be above zero"),
        ({"I -> R": {"days": "t"}}, {}, "can depend on parameters"),
        ({"I -> R": {"sd": 2}}, {}, 'give "days"'),
        ({"I -> R": {"days": 3}, "I -> D": {"days": 9}}, {}, "I has one stay"),
        ({"I -> R": {"days": 3, "share": 0.5}}, {}, "takes everyone who takes no other"),
        ({"I -> R": {"days": 3}, "I -> D": {"share": 0.1, "sd": 1}}, {}, 'beside "days"'),
        ({"I -> R": {"days": 3}, "I -> D": {"share": 1.2}}, {}, "share of those who leave can"),
        ({"I -> R": {"days": 3, "people": 4}}, {}, "or a mean stay"),
        ({"I -> R": 1, "-> I": {"days": 3}}, {}, "arrivals"),
    ],
)
def test_a_stay_that_cannot_be_had_is_refused(exits, keys, message):
    with pytest.raises(lp.ModelError, match=message):
        cohort(exits, **keys)


def test_values_that_give_an_impossible_stay_are_refused():
    model = cohort({"I -> R": {"days": "stay"}}, parameters={"stay": 3})
    with pytest.raises(lp.ModelError, match=r"in I, a stay of 0\.5 days is too short"):
        model.simulate({"stay": 0.5}, 3)
