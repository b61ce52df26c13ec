"""Both engines keep the same promises."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from lawpal_stan import EngineError
from lawpal_stan._stan.engines import NutsSettings, Program, available_cores, choose_engine, log_density
from tests.stan.engines.programs import DATA, NATIVE, PLAIN

pytestmark = pytest.mark.sampling

SHORT = NutsSettings(chains=3, warmup=47, draws=30, seed=5)
POINT = {"x": [0.1, 1 / 3], "rate": 0.7}
# With u = log(rate) and its Jacobian, the density is −|x − centre|² / 2 + 3u − exp(u).
VALUE = -0.5 * (0.9**2 + (7 / 3) ** 2) + 3 * np.log(0.7) - 0.7
GRADIENT = [0.9, -7 / 3, 3 - 0.7]


@pytest.mark.parametrize("metric", ["diag", "dense", "unit"])
def test_draws_follow_the_density(plain, metric):
    draws = plain.sample(DATA, NutsSettings(chains=4, warmup=200, draws=1000, seed=1, metric=metric)).variables
    assert draws["x"].mean(axis=(0, 1)) == pytest.approx([1, -2], abs=0.1)
    assert draws["x"].std(axis=(0, 1)) == pytest.approx([1, 1], abs=0.1)
    assert draws["rate"].mean() == pytest.approx(3, abs=0.15)


def test_variables_keep_their_shape_and_every_digit(plain):
    draws = plain.sample(DATA, SHORT).variables
    i, j, k = np.indices((2, 3, 4)) + 1
    assert list(draws) == ["x", "rate", "third", "echo", "place"]
    np.testing.assert_array_equal(draws["place"], np.broadcast_to(100 * i + 10 * j + k, (3, 30, 2, 3, 4)))
    np.testing.assert_array_equal(draws["third"], draws["x"][..., 0] / 3)


@pytest.mark.parametrize("odd", [0.1 + 0.2, 1e-300, 3e9, np.nan, np.inf, -np.inf, np.True_, np.int64(7)])
def test_data_arrive_unchanged(plain, odd):
    np.testing.assert_array_equal(plain.sample(DATA | {"odd": odd}, SHORT).variables["echo"], odd)


def test_statistics_describe_the_draws(plain):
    chains = plain.sample(DATA, replace(SHORT, warmup=0, step_size=0.3, max_depth=3))
    x, rate, stats = chains.variables["x"], chains.variables["rate"], chains.stats
    lp = -0.5 * ((x - DATA["centre"]) ** 2).sum(axis=-1) + 3 * np.log(rate) - rate
    np.testing.assert_allclose(stats["lp"], lp, atol=1e-12)
    assert {values.shape for values in stats.values()} == {(3, 30)}
    assert (stats["step_size"] == 0.3).all()
    assert (stats["energy"] > -lp).all()
    assert 0.9 < stats["acceptance_rate"].mean() < 1
    assert (stats["tree_depth"].max(), stats["n_steps"].max()) == (3, 7)
    np.testing.assert_array_equal(stats["reached_max_treedepth"], stats["tree_depth"] == 3)
    assert not stats["diverging"].any()


def test_a_higher_target_acceptance_shortens_the_step(plain):
    low, high = (plain.sample(DATA, replace(SHORT, target_acceptance=target)).stats for target in (0.6, 0.99))
    assert high["step_size"].max() < low["step_size"].min()


def test_each_chain_starts_at_its_own_init(plain):
    inits = [{"x": np.array([chain, 5.0]), "rate": chain + 1} for chain in range(3)]
    draws = plain.sample(DATA, replace(SHORT, warmup=0, draws=1, step_size=1e-9, max_depth=1), inits).variables
    np.testing.assert_allclose(draws["x"][:, 0], [[0, 5], [1, 5], [2, 5]], atol=1e-6)
    np.testing.assert_allclose(draws["rate"][:, 0], [1, 2, 3], atol=1e-6)


@pytest.mark.parametrize("seed", [0, 2**31, 2**64 + 5])
def test_the_seed_alone_decides_the_draws(plain, seed):
    first = plain.sample(DATA, replace(SHORT, seed=seed, cores=1)).variables["x"]
    again = plain.sample(DATA, replace(SHORT, seed=seed, cores=3), advance=lambda n: None).variables["x"]
    other = plain.sample(DATA, replace(SHORT, seed=seed + 1)).variables["x"]
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(first[0], first[1])


def test_threads_do_not_disturb_each_other(engine, plain):
    def run(seed):
        steps = []
        x = engine.prepare(PLAIN).sample(DATA, replace(SHORT, seed=seed), advance=steps.append).variables["x"]
        return x.tolist(), sum(steps)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == [run(seed) for seed in range(8)]


def test_the_embedded_engine_translates_off_the_main_thread():
    def run(power):
        program = Program(f"parameters {{ real x; }} model {{ target += x^{power}; }}")
        return log_density(program, {})(np.array([2.0]))[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(2, 10))) == [2**power for power in range(2, 10)]


@pytest.mark.parametrize(("warmup", "draws"), [(0, 1), (20, 1), (47, 30), (333, 211)])
def test_progress_adds_up(plain, warmup, draws):
    steps = []
    plain.sample(DATA, replace(SHORT, warmup=warmup, draws=draws), advance=steps.append)
    assert sum(steps) == 3 * (warmup + draws)
    assert min(steps) > 0


def test_rejections_are_divergences_and_print_nothing(plain, capfd):
    chains = plain.sample(DATA | {"wall": 0.5}, SHORT, advance=lambda n: None)
    assert chains.variables["x"][..., 0].max() <= 0.5
    assert chains.stats["diverging"].any()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("data", "inits", "message"),
    [
        ({"wall": -50}, None, "beyond the wall"),
        ({"n": 3}, None, "variable name=centre"),
        ({}, [POINT], "1 starts for 3 chains"),
        ({}, [POINT, POINT, POINT | {"rate": -1}], "-1"),
        ({}, [POINT, POINT, POINT | {"x": [200, 0]}], "beyond the wall"),
    ],
)
def test_a_failure_gives_its_cause(plain, data, inits, message):
    with pytest.raises(EngineError, match=message):
        plain.sample(DATA | data, SHORT, inits)


def test_a_mistake_in_stan_gives_its_line(engine):
    with pytest.raises(EngineError, match=r"(?s)line 2.*nowhere"):
        engine.prepare(Program("model {\n  target += nowhere;\n}"))


def test_value_and_gradient_have_every_digit(plain):
    value, gradient = plain.value_and_gradient(DATA, POINT)
    np.testing.assert_allclose([value, *gradient], [VALUE, *GRADIENT], rtol=1e-14)
    with pytest.raises(EngineError, match="could not evaluate"):
        plain.value_and_gradient(DATA | {"wall": 0}, POINT)


def test_log_density_takes_unconstrained_points():
    evaluate = log_density(PLAIN, DATA)
    value, gradient = evaluate(np.array([0.1, 1 / 3, np.log(0.7)]))
    np.testing.assert_allclose([value, *gradient], [VALUE, *GRADIENT], rtol=1e-14)
    assert evaluate(np.array([200.0, 0, 0]))[0] == -np.inf


def test_a_gradient_can_be_timed(plain):
    assert 0 < plain.seconds_per_gradient(DATA, POINT) < np.inf


def test_the_embedded_engine_refuses_cpp():
    with pytest.raises(EngineError, match="cannot compile C"):
        choose_engine("embedded").prepare(NATIVE)


@pytest.mark.parametrize(
    "wrong",
    [
        {"chains": 0},
        {"warmup": -1},
        {"draws": 1.5},
        {"seed": -1},
        {"cores": 0},
        {"max_depth": True},
        {"target_acceptance": 1},
        {"step_size": np.nan},
        {"metric": "dens"},
    ],
)
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(EngineError, match=f"^{next(iter(wrong))}"):
        replace(SHORT, **wrong)


def test_cores_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("LAWPAL_CORES", "7")
    assert (available_cores(), SHORT.parallel_chains, replace(SHORT, cores=2).parallel_chains) == (7, 3, 2)
    monkeypatch.setenv("LAWPAL_CORES", "many")
    with pytest.raises(EngineError, match="LAWPAL_CORES"):
        available_cores()
