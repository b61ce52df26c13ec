"""Lowering, against independent recursions and closed forms. All back ends share it, so they cannot check it."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._description.expressions import derivative, evaluate
from lawpal_stan._description.lowering import lower
from lawpal_stan._description.system import completeness
from lawpal_stan._problem.params import read_params
from tests.description.mean_field import mean_field
from tests.description.models import FLOWS, PARAMS, PRIORS, TWO, sir

THREE = {"population": [600, 300, 100], "strata": {"names": ["a", "b", "c"]}}


def leave(hazard):
    return 1 - np.exp(-np.asarray(hazard))


def test_stages_competing_exits_births_and_half_days():
    flows = {"S -> I": "beta * I / N", "I -> R": "gamma", "I ->": 0.05, "-> S": "3 + t / 10"}
    found = mean_field(sir(flows=flows, stages={"I": 2}, step=0.5), PARAMS, 20)
    S, first, second, R = 990, 5, 5, 0
    for step in range(40):
        infected = S * leave(0.5 * 0.5 * (first + second) / (S + first + second + R))
        onward, out = np.array([first, second]) * leave(0.5 * 2 * 0.25)
        S += 0.5 * (3 + (1 + step / 2) / 10) - infected
        first, second, R = first + infected - onward, second + onward - out, R + 0.8 * out
        assert [found[name][step, 0] for name in "SIR"] == pytest.approx([S, first + second, R], rel=1e-9)


def test_ageing_competes_with_each_stage_and_conserves_people():
    moves = {"ageing": {"to": "next", "rate": [0.1, 0.03, 9]}}
    found = mean_field(sir(**THREE, moves=moves, stages={"I": 2}), PARAMS, 25)
    ageing = np.array([0.1, 0.03, 0])
    state = np.array([[590, 290, 90], [5] * 3, [5] * 3, [0] * 3], dtype=float)  # S, two stages of I, and R
    for step in range(25):
        rates = np.array([0.5 * state[1:3].sum(axis=0) / state.sum(axis=0), [0.4] * 3, [0.4] * 3, [1e-300] * 3])
        exposed = state * leave(rates + ageing) / (rates + ageing)
        state += np.roll(exposed * rates, 1, axis=0) + np.roll(exposed * ageing, 1, axis=1) - exposed * (rates + ageing)
        assert [found[name][step] for name in "SIR"] == pytest.approx(np.add.reduceat(state, [0, 1, 3]), rel=1e-8)
    assert (found["S"] + found["I"] + found["R"]).sum(axis=1) == pytest.approx(1000)


@pytest.mark.parametrize(
    "keys",
    [
        {"to": {"a": {"b": 1, "c": 3}, "c": "a"}},
        {"to": [[7, 1, 3], [0, 0, 0], [1, 0, 0]]},
        {"to": "roads"},
    ],
)
def test_travel_goes_from_the_row_to_the_column(keys):
    strata = {"names": ["a", "b", "c"], "matrices": {"roads": [[0, 1, 3], [0, 0, 0], [1, 0, 0]]}}
    moves = {"travel": keys | {"rate": 0.1, "compartments": "R"}}
    model = sir(population=[600, 300, 100], strata=strata, initial={"I": 1, "R": [400, 20, 50]}, moves=moves)
    from_a, from_c = 400 * leave(0.4), 50 * leave(0.1)
    expected = np.array([400 - from_a + from_c, 20 + from_a / 4, 50 - from_c + from_a * 3 / 4]) + leave(0.2)
    assert mean_field(model, PARAMS, 1)["R"][0] == pytest.approx(expected)


def test_doses_move_as_many_people_as_the_column_says_until_none_are_left():
    doses = np.array([0, 100, 250, 0, 600, 40])
    model = sir(flows=FLOWS | {"S -> V": {"people": "doses"}}, initial={"I": 10, "R": 100}, covariates=["doses"])
    found = mean_field(model, PARAMS, 6, covariates={"doses": doses})
    S, I = 890, 10  # noqa: E741
    for step, wanted in enumerate(doses):
        given = min(wanted, S)
        infected = (S - given) * leave(0.5 * I / 1000)
        S, I = S - given - infected, I + infected - I * leave(0.2)  # noqa: E741
        assert [found[name][step, 0] for name in "SI"] == pytest.approx([S, I], abs=1e-9)
    assert found["V"][3, 0] == pytest.approx(350)


def test_a_long_step_gives_the_doses_of_all_its_days():
    model = sir(flows=FLOWS | {"S -> V": {"people": "doses"}}, covariates=["doses"], step=3.5)
    found = mean_field(model, PARAMS, 1, covariates={"doses": [1, 2, 4, 8, 16, 32, 64]})
    assert found["V"][:, 0] == pytest.approx([1 + 2 + 4 + 4, 127])


def test_a_reservoir_is_an_amount_outside_the_population():
    flows = {"-> W": "3 * I", "W ->": 0.4, "S -> I": "beta * I / N + 1e-4 * W", "I -> R": "gamma"}
    found = mean_field(sir(flows=flows, reservoirs=["W"], initial={"I": 10, "W": 5000.5}), PARAMS, 15)
    S, I, W, decayed = 990, 10, 5000.5, 0  # noqa: E741
    for step in range(15):
        infected, decayed = S * leave(0.5 * I / 1000 + 1e-4 * W), decayed + W * leave(0.4)
        S, I, W = S - infected, I * np.exp(-0.2) + infected, W * np.exp(-0.4) + 3 * I  # noqa: E741
        assert [found[name][step, 0] for name in ("S", "I", "W", "W ->")] == pytest.approx([S, I, W, decayed])


def test_each_named_matrix_weighs_its_own_sum():
    home, work, contact = np.array([[[1, 0.2], [0.3, 2]], [[0, 1], [4, 0]], [[1, 5], [0, 1]]])
    strata = {"names": ["a", "b"], "contact": contact, "matrices": {"home": home, "work": work}}
    rate = "beta * (home(I / N) + 0.1 * work(I / N) + 0.01 * contact(I / N))"
    found = mean_field(sir(rate, population=[600, 400], strata=strata, initial={"I": [6, 20]}), PARAMS, 1)
    force = 0.5 * (home + 0.1 * work + 0.01 * contact) @ [0.01, 0.05]
    assert found["S -> I"][0] == pytest.approx([594, 380] * leave(force))


@pytest.mark.parametrize("rate", ["40 / S", "40 * S^-1", "40 / S^0.5", "exp(1000 - S)", "40 * I / (S * I)"])
@pytest.mark.filterwarnings("ignore:.*multiplied by S twice")
def test_a_rate_that_overflows_empties_its_source_and_has_finite_derivatives(rate):
    model = sir(flows=FLOWS | {"S -> V": rate})
    found = mean_field(model, PARAMS, 60)
    assert found["S"][-1] == pytest.approx(0, abs=1e-9)
    assert found["I"][-1] + found["R"][-1] + found["V"][-1] == pytest.approx(1000)
    for entry in lower(model._description, "moments").move_jacobian:
        for S in (0, 1e-40, 1e-8):
            values = PARAMS | {"S": np.float64(S), "I": 5.0, "#h": 1.0, "#population": 1000.0}
            assert np.isfinite([evaluate(tree, values) for tree in (entry.value, derivative(entry.value, "S"))]).all()


@pytest.mark.parametrize(
    ("delay", "truth"),
    [
        ("lognormal(log(a), b)", stats.lognorm(0.8, scale=3)),
        ("gamma(a, b)", stats.gamma(3, scale=1 / 0.8)),
        ("gamma(b, 1 / a)", stats.gamma(0.8, scale=3)),
        ("weibull(b, a)", stats.weibull_min(0.8, scale=3)),
        ("exponential(b / a)", stats.expon(scale=3 / 0.8)),
    ],
)
@pytest.mark.slow
def test_an_estimated_delay_has_the_shares_of_its_distribution(delay, truth):
    priors = {"a": "lognormal(1, 0.2)", "b": "lognormal(0, 0.2)"}
    params = PARAMS | {"a": 3, "b": 0.8}
    shares = np.diff(truth.cdf(np.arange(14) - 0.5)) / truth.cdf(12.5)
    found = mean_field(sir(priors=priors, cases={"delay": delay, "max_delay": 12}), params, 30)
    events, reports = (np.diff(found[name][:, 0], prepend=0) for name in ("S -> I", "#cases_events"))
    assert reports == pytest.approx(np.convolve(events, shares)[:30], rel=2e-5)

    by_event = sir(priors=priors, cases={"delay": delay, "max_delay": 12, "dated_by": "event"})
    problem = by_event._problem(np.ones(20))
    arrived = evaluate(completeness(problem.model.streams[0]), problem.symbols(read_params(problem, params)))
    assert arrived.ravel() == pytest.approx([*np.ones(7), *np.cumsum(shares)[::-1]], rel=2e-5)


def test_a_delay_with_no_given_end_covers_what_its_priors_expect():
    model = sir(priors={"a": "normal(1, 0.01)"}, cases={"delay": "lognormal(a, 0.5)"})
    assert model._description.streams[0].delay.longest == round(stats.lognorm.ppf(0.99, 0.5, scale=np.e))


def effect_paths(effect, periods, replicates=20_000, **keys):
    model = sir("beta * exp(x / 10) * I / N", effects={"x": effect}, **keys)
    return model.simulate(PARAMS, periods, replicates, seed=1)["x"].to_numpy()


@pytest.mark.parametrize("filtered", [True, False])
def test_a_walk_is_the_same_model_filtered_or_sampled(filtered):
    walk = {"kind": "walk", "sd": 0.5, "every": 3, "initial_sd": 0.7, "filtered": filtered}
    jumps = (np.arange(7) + 3) // 3  # The lead-in of two days lies in the interval before the data.
    expected = 0.49 + 0.25 * np.minimum.outer(jumps, jumps)
    assert np.cov(effect_paths(walk, 7, lead_in=2).T) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("filtered", [True, False])
def test_noise_holds_for_an_interval(filtered):
    paths = effect_paths({"kind": "noise", "sd": 0.5, "every": 2, "filtered": filtered}, 4)
    assert np.cov(paths.T) == pytest.approx(0.25 * np.kron(np.eye(2), np.ones((2, 2))), abs=0.01)


@pytest.mark.parametrize(("filtered", "step"), [(True, 1), (True, 0.5), (False, 0.5)])
def test_a_reverting_effect_is_stationary_at_any_step(filtered, step):
    paths = effect_paths({"kind": "reverting", "sd": 0.5, "days": 3, "filtered": filtered}, 5, step=step)
    apart = abs(np.subtract.outer(np.arange(5), np.arange(5)))
    assert np.cov(paths.T) == pytest.approx(0.25 * np.exp(-apart / 3), abs=0.01)


@pytest.mark.parametrize(("filtered", "distance"), [(True, 0.01), (False, 0.012)])
def test_gamma_noise_has_the_variance_of_its_step(filtered, distance):
    paths = effect_paths({"kind": "gamma", "sd": 0.4, "filtered": filtered}, 2, step=0.5)
    assert stats.kstest(paths.ravel(), stats.gamma(0.5 / 0.16, scale=0.16 / 0.5).cdf).statistic < distance


@pytest.mark.parametrize(("sharing", "correlation"), [("shared", 1), ("separate", 0)])
def test_strata_share_an_effect_or_have_their_own(sharing, correlation):
    effects = {"x": {"kind": "reverting", "sd": 0.5, "days": 3, "strata": sharing}}
    model = sir(
        "beta * exp(x) * I / N", effects=effects, population=[10**8] * 2, strata=TWO["strata"], initial={"I": 1e5}
    )
    infections = model.simulate(PARAMS, 1, 5000, seed=1)["flows"].sel(flow="S -> I")[:, 0]
    assert np.corrcoef(infections.T)[0, 1] == pytest.approx(correlation, abs=0.04)
    assert lower(model._description, "moments").is_panel == (sharing == "separate")


@pytest.mark.parametrize(("k", "stages", "step"), [(0.2, 1, 1), (0.5, 3, 0.5)])
@pytest.mark.slow
def test_superspreading_gives_the_dispersion_of_the_offspring(k, stages, step):
    """Those who are infected stay latent, so all of them are the offspring of the first cases."""
    model = lp.Model(
        population=10**9,
        step=step,
        flows={"S -> E": "0.8 * spread * I / 1e9", "A -> I": 1000, "I -> R": 0.5},
        stages={"I": stages},
        initial={"A": 3},
        effects={"spread": {"kind": "superspreading", "dispersion": k, "infectious": "I"}},
        observe={"cases": {"flow": "S -> E", "reporting": 1}, "first": {"flow": "A -> I", "reporting": 1}},
    )
    totals = model.simulate({}, 4, 40_000, seed=1, period_days=5).sum("time")
    R = 0.8 * stages * step / leave(stages * step * 0.5)
    excess = totals["cases"] - R * totals["first"]
    assert float(totals["cases"].sum() / totals["first"].sum()) == pytest.approx(R, rel=0.02)
    assert float((excess**2).sum() / totals["first"].sum()) == pytest.approx(R + R**2 / k, rel=0.05)


def test_a_total_share_weighs_the_strata_by_their_populations():
    survey = {"distribution": "sample", "share": "mu * R / N", "tested": 10**7, "strata": "total"}
    model = sir(
        population=[9 * 10**8, 10**8], strata=TWO["strata"], initial={"R": [9e7, 5e7]}, observe={"survey": survey}
    )
    positives = model.simulate(PARAMS, 1, seed=1)["survey"].sum()
    assert positives / 10**7 == pytest.approx(0.6 * 0.14, rel=0.005)


def test_a_total_share_follows_people_between_strata():
    survey = {"distribution": "sample", "share": "mu * R / N", "tested": 10**7, "strata": "total"}
    moves = {"away": {"to": "next", "rate": 1, "compartments": "R"}}
    model = sir(
        population=[9e8, 1e8], strata=TWO["strata"], initial={"R": [4e8, 0]}, moves=moves, observe={"y": survey}
    )
    assert model.simulate(PARAMS, 3, seed=1)["y"][0].to_numpy() == pytest.approx(0.24e7, rel=0.005)


def test_a_flow_given_in_people_keeps_its_place_in_a_file():
    model = sir(flows={"S -> V": {"people": 5}, "R -> S": 0.01} | FLOWS)
    assert lp.Model.from_toml(model.to_toml()).compartments == ("S", "V", "R", "I")


def test_late_reports_scale_the_mean_of_a_count_that_is_not_binomial():
    cases = {"distribution": "poisson", "delay": [0.25, 0.75], "dated_by": "event"}
    problem = sir(cases=cases)._problem([1, 1, 1])
    (stream,) = lower(problem.model, "moments").streams
    symbols = problem.symbols(read_params(problem, PARAMS))
    assert evaluate(stream.reporting * stream.completeness, symbols).ravel() == pytest.approx([0.6, 0.6, 0.15])
    assert stream.completeness.value == 1


def paths_of(define, periods, start, **keys):
    model = sir("beta * I / N * (1 + x / 1e4)", define={"x": define}, **keys)
    return model.simulate(PARAMS, periods, seed=1, start=start)["x"].to_numpy()[0]


@pytest.mark.slow
def test_the_calendar_follows_leap_years_and_runs_over_the_new_year():
    days = [datetime.date(2019, 12, 1) + datetime.timedelta(n) for n in range(420)]
    in_year = np.array([day.timetuple().tm_yday for day in days])
    assert paths_of("day_of_year", 420, days[0], lead_in=40) == pytest.approx(in_year)
    assert paths_of("year", 420, days[0])[[31, 31 + 183]] == pytest.approx([2020, 2020.5])
    assert paths_of("mod(floor(t / 2), 3)", 7, None) == pytest.approx([0, 1, 1, 2, 2, 0, 0])

    calendar = {"off": [["12-20", "01-06"], [60], [datetime.date(2020, 4, 1), "2020-04-03"]]}
    off = pd.Series(paths_of("off", 420, days[0], calendar=calendar), days)
    expected = [*pd.date_range("2019-12-20", "2020-01-06"), pd.Timestamp("2020-02-29")]
    expected += [*pd.date_range("2020-04-01", "2020-04-03"), *pd.date_range("2020-12-20", "2021-01-06")]
    assert list(off.index[off == 1]) == [day.date() for day in expected]
    assert off.sum() == len(expected)


@pytest.mark.parametrize("step", [0.25, 1, 1.75, 7])
def test_a_cohort_enters_whole_at_any_step(step):
    model = sir(flows=FLOWS | {"-> S": "500 * entry"}, calendar={"entry": [251]}, step=step)
    born = mean_field(model, PARAMS, 4, period_days=7, start="2021-08-30")["-> S"][:, 0]
    assert born[-1] == pytest.approx(500)
    assert np.argmax(born > 0) == 9 // step  # Day 251 is 8 September.


def test_a_model_keeps_its_own_meaning_for_a_name_that_is_now_built_in():
    priors = {"year": 2, "day_of_year": 3, "floor": 4, "mod": 6}
    own = sir("beta * I / N * year * day_of_year * floor / mod / 4", priors)
    assert mean_field(own, PARAMS, 5)["I"] == pytest.approx(mean_field(sir(), PARAMS, 5)["I"])
    assert own.parameters == tuple(PRIORS)
