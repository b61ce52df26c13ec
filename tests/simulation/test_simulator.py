"""The simulator, against distributions that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._simulation.quantiles import Quantiles
from lawpal_stan._simulation.simulator import Simulator
from tests.examples import EXAMPLES

REPLICATES = 4000


def simulate(flows, periods=3, observe=None, options=None, **keys):
    observe = {"y": {"flow": next(iter(flows)), "reporting": 1} | (observe or {})}
    model = lp.Model(**{"population": 50, "flows": flows, "observe": observe} | keys)
    return model.simulate({}, periods, REPLICATES, seed=1, **options or {})


def assert_follows(draws, distribution):
    """Kolmogorov's test at 0.1%, which is conservative for whole numbers."""
    draws = np.sort(np.asarray(draws).ravel())
    observed = np.searchsorted(draws, draws, side="right") / len(draws)
    assert abs(observed - distribution.cdf(draws)).max() < 1.95 / np.sqrt(len(draws))


@pytest.mark.parametrize("population", [50, 10**10])
@pytest.mark.parametrize("step", [1, 0.25])
def test_decay_is_binomial(population, step):
    result = simulate({"A -> B": 0.2}, observe={"reporting": 0.7}, population=population, step=step, lead_in=2)
    assert_follows(result.compartments.sel(time=3, compartment="A"), stats.binom(population, np.exp(-1)))
    assert_follows(result.y.sel(time=2), stats.binom(population, 0.7 * (np.exp(-0.6) - np.exp(-0.8))))
    assert (result.compartments.sum("compartment") == population).all()


def test_competing_exits_share_those_who_leave():
    flows = simulate({"A -> B": 0.9, "A -> C": 0.3}).flows.sel(time=1)
    assert_follows(flows.sel(flow="A -> C"), stats.binom(50, 0.25 * -np.expm1(-1.2)))
    assert_follows(flows.sum("flow"), stats.binom(50, -np.expm1(-1.2)))


def test_the_start_is_multinomial():
    sizes = simulate({"A -> B": 1e-12, "C -> B": 1e-12}, initial={"C": 10, "B": "0.5 * N"}).compartments.sel(time=1)
    for compartment, share in {"A": 0.3, "B": 0.5, "C": 0.2}.items():
        assert_follows(sizes.sel(compartment=compartment), stats.binom(50, share))


def test_arrivals_are_poisson_and_do_not_leave_in_their_first_step():
    result = simulate({"-> B": 4, "A -> C": 1, "B ->": 0.5})
    mean = 4 * (1 + np.exp(-0.5) + np.exp(-1))
    assert_follows(result.compartments.sel(time=3, compartment="B"), stats.poisson(mean))


def test_stages_give_a_negative_binomial_stay():
    result = simulate({"A -> B": 1000, "B -> C": 0.25}, periods=7, stages={"B": 3})
    gone = stats.nbinom.cdf(6 - 3, 3, -np.expm1(-0.75))  # All enter on day 1, which leaves six steps for three moves.
    assert_follows(result.compartments.sel(time=7, compartment="C"), stats.binom(50, gone))


def test_t_is_one_in_the_first_step_and_a_date_takes_effect_on_its_day():
    flows = {"A -> B": "1000 * (t >= 2)", "B -> C": "1000 * after('2021-01-04')"}
    result = simulate(flows, periods=5, options={"start": "2021-01-01"}, lead_in=3, step=0.5)
    assert result.flows[0].T.to_numpy().tolist() == [[0, 50, 0, 0, 0], [0, 0, 0, 50, 0]]


def test_a_fixed_delay_shifts_the_counts():
    result = simulate({"A -> B": 0.2}, periods=6, observe={"delay": 2}, step=0.5)
    assert (result.y[:, 2:].to_numpy() == result.flows[:, :-2, 0].to_numpy()).all()
    assert not result.y[:, :2].any()


def test_a_weekly_count_is_the_sum_of_its_days():
    result = simulate({"A -> B": 0.1}, periods=15, observe={"window": 7}, options={"period_days": 1}).isel(replicate=0)
    assert result.y.dropna("time").to_series().to_dict() == {7: result.flows[:7].sum(), 14: result.flows[7:14].sum()}


@pytest.mark.parametrize(("step", "days"), [(1 / 3, 1), (2, 2), (3.5, 7)])
def test_a_period_is_the_fewest_days_that_hold_whole_steps(step, days):
    assert simulate({"A -> B": 0.1}, step=step).y_days.to_numpy().tolist() == [days] * 3


def test_q_is_a_truncated_normal_and_the_same_for_every_population():
    small, large = (
        simulate({"A -> B": 0.2}, observe={"reporting": 0.9, "reporting_sd": 0.3}, population=n) for n in (50, 10**9)
    )
    assert_follows(small.reporting, stats.truncnorm(-3, 1 / 3, 0.9, 0.3))
    assert small.reporting.equals(large.reporting)
    assert (large.y / large.flows[..., 0]).to_numpy() == pytest.approx(large.reporting[..., 0].to_numpy(), abs=3e-4)


def test_a_root_of_nobody_infects_nobody():
    result = simulate({"S -> I": "I^0.1", "I -> R": 1000}, initial={"I": 1e-9}, population=10**6)
    assert not result.y.any()


@pytest.mark.parametrize(
    ("observe", "distribution"),
    [
        ({"distribution": "poisson", "compartment": "A", "reporting": 1.5}, stats.poisson(75)),
        (
            {"distribution": "negative_binomial", "compartment": "A", "reporting": 2, "size": 3},
            stats.nbinom(3, 3 / 103),
        ),
        ({"distribution": "sample", "share": "0.3 * A / N", "tested": 20}, stats.binom(20, 0.3)),
        ({"distribution": "sample", "share": "0.3 * A / N", "tested": 20, "size": 10}, stats.betabinom(20, 3, 7)),
        ({"distribution": "normal", "mean": "A - 51", "sd": 2}, stats.norm(-1, 2)),
        ({"distribution": "lognormal", "mean": "A", "sd": 0.5}, stats.lognorm(0.5, scale=50 * np.exp(-0.125))),
    ],
)
def test_each_way_to_observe_fifty_people_by_either_kind_of_randomness(observe, distribution):
    model = lp.Model(population=50, flows={"A -> B": 1e-15}, observe={"y": observe})
    problem = model._problem([1])
    for randomness in (None, Quantiles(1)):
        paths = Simulator(problem).run(problem.known, np.random.default_rng(1), batch=REPLICATES, randomness=randomness)
        assert_follows(paths.counts, distribution)


def test_a_total_is_drawn_once_from_the_sum_over_strata():
    observe = {"distribution": "negative_binomial", "reporting": 2, "size": 3, "strata": "total"}
    result = simulate({"A -> B": 1000}, 1, observe, population=[20, 30], strata={"names": ["a", "b"]})
    assert result.y.dims == ("replicate", "time")
    assert_follows(result.y, stats.nbinom(3, 3 / 103))


def test_the_effects_that_are_shown_are_those_that_moved_the_people():
    effects = {"x": {"kind": "reverting", "sd": 0.3, "days": 4}, "burst": {"kind": "gamma", "sd": 0.2}}
    result = simulate({"-> B": "rate", "A -> B": 1}, effects=effects, define={"rate": "1e12 * burst * exp(x)"})
    np.testing.assert_allclose(result.rate, 1e12 * result.burst * np.exp(result.x))
    np.testing.assert_allclose(result.y, result.rate, rtol=1e-4)


def test_paired_runs_share_their_noise_and_a_run_resumes_from_real_states():
    model = lp.Model(
        population=1000,
        flows={"A -> B": "rate * burst * exp(x)"},
        effects={"x": {"kind": "reverting", "sd": 1e-3, "days": 2}, "burst": {"kind": "gamma", "sd": 0.5}},
        observe={"y": {"flow": "A -> B", "reporting": 1}},
        parameters={"rate": "uniform(0, 1)"},
    )
    problem = model._problem([1, 1, 1, 1])
    simulator = Simulator(problem)
    state = np.array(
        [[[{"A": 1000, "x": -1.5}.get(s.compartment or s.effect, 0)] for s in simulator.system.states]] * 50
    )
    low, high = (
        simulator.run(
            problem.symbols({"rate": np.array([rate])}),
            np.random.default_rng(1),
            outputs=True,
            resume=(2, state),
            randomness=Quantiles(1),
        )
        for rate in (0.1, 0.11)
    )
    assert (low.effects == high.effects).all()
    assert (low.counts[:, 0] <= high.counts[:, 0]).all()
    assert low.effects[0, :, simulator.effects.index("x"), 0] == pytest.approx(-1.5 * np.exp([-0.5, -1]), abs=0.005)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_seed_repeats_and_flows_account_for_the_compartments(name):
    case = EXAMPLES[name]
    data = case.data(seed=1)
    assert data.identical(case.data(seed=1))
    assert not data.equals(case.data(seed=2))
    for compartment in case.model.compartments:
        signs = [flow.endswith(f"> {compartment}") - flow.startswith(f"{compartment} -") for flow in data.flow.values]
        change = (data.flows * data.flow.copy(data=signs)).sum("flow")
        assert (data.compartments.sel(compartment=compartment).diff("time") == change).all()


def test_deviates_that_are_not_given_are_drawn_for_each_replicate():
    model = lp.Model(
        population=50,
        flows={"A -> B": "0.1 * exp(drift)"},
        effects={"drift": {"kind": "walk", "sd": 0.2, "every": 2}},
        observe={"y": {"flow": "A -> B", "reporting": 1}},
    )
    drift = model.simulate({}, 9, REPLICATES, seed=1).drift
    assert not drift.sel(time=[1, 2]).any()
    assert_follows(drift.sel(time=9), stats.norm(0, 0.2 * np.sqrt(4)))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"periods": 0}, "periods"),
        ({"periods": 2.5}, "periods"),
        ({"periods": 10**9}, "periods"),
        ({"replicates": 10**9}, "replicates"),
        ({"seed": -1}, "seed"),
        ({"start": "yesterday"}, "start"),
        ({"period_days": 0}, "period_days"),
    ],
)
def test_bad_options_are_named(options, named):
    model, params, _ = EXAMPLES["sir"]
    with pytest.raises(lp.LawpalError, match=named):
        model.simulate(params, **{"periods": 10} | options)
