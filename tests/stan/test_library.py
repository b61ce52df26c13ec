"""The functions in stan/, each against a table, an integral, or a sum over every value of the hidden count."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats

from tests.stan.library import FUNCTIONS, INCLUDE, function

ROOT = Path(__file__).parents[2]
TABLE = pd.read_csv(ROOT / "tests" / "reference" / "step.csv")
ROWS = TABLE[["y", "Lambda", "mu", "sigma"]].to_dict("records")


def on_table(name):
    return np.array([function(name)(row) for row in ROWS])


def reporting(mu, sigma):
    return stats.truncnorm(-mu / sigma, (1 - mu) / sigma, mu, sigma)


def test_bounded_step_against_the_table():
    log_p, q = on_table("lawpal_lpmf"), on_table("lawpal_reporting_mean")
    np.testing.assert_allclose(log_p, TABLE.log_p, rtol=0, atol=0.02)
    np.testing.assert_allclose(q, TABLE.mean_q, rtol=0, atol=0.01)
    assert ((q >= 0) & (q <= 1)).all()
    np.testing.assert_allclose(on_table("lawpal_step").T, [log_p, TABLE.y + (1 - q) * TABLE.Lambda], rtol=1e-12)


def test_published_step_against_the_table():
    log_p, events = on_table("lawpal_published_step").T
    np.testing.assert_allclose(log_p, TABLE.published_log_p, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(1 - (events - TABLE.y) / TABLE.Lambda, TABLE.published_q, rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(on_table("lawpal_published_lpmf"), log_p)


def test_pal_is_poisson():
    for y, Lambda in itertools.product([0, 1, 40], [0.0, 0.3, 70.0]):
        expected = [stats.poisson.logpmf(y, 0.6 * Lambda), y + 0.4 * Lambda]
        assert function("pal_step")(y=y, Lambda=Lambda, mu=0.6) == pytest.approx(expected)
        assert function("pal_lpmf")(y=y, Lambda=Lambda, mu=0.6) == pytest.approx(expected[0])


def by_enumeration(y, Lambda, V, chance_of_y):
    """The log probability of y, and the mean and variance of the hidden count given y, from Bayes' rule."""
    raw = V / Lambda - 1
    excess = (raw + np.sqrt(raw**2 + 1e-4)) / 2
    hidden = np.arange(y, y + Lambda + 40 * np.sqrt(V) + 40 * excess)
    joint = stats.nbinom.pmf(hidden, Lambda / excess, 1 / (1 + excess)) * chance_of_y(hidden)
    mean = np.average(hidden, weights=joint)
    return np.log(joint.sum()), mean, np.average((hidden - mean) ** 2, weights=joint), Lambda * (1 + excess)


def moments_given(step, Lambda, V):
    return Lambda + V * step[1], V - V**2 * step[2]


# The last has a shape above 10,000, where Stirling's series takes over.
MOMENTS = [(0, 2.0, 3.0), (1, 0.4, 0.5), (3, 8.0, 60.0), (20, 50.0, 45.0), (70, 100.0, 900.0), (130, 300.0, 299.0)]


@pytest.mark.parametrize(("y", "Lambda", "V"), MOMENTS)
@pytest.mark.parametrize("q", [0.1, 0.5, 1.0])
def test_moments_fixed_step_is_bayes_rule(y, Lambda, V, q):
    log_p, mean, variance, bent = by_enumeration(y, Lambda, V, lambda hidden: stats.binom.pmf(y, hidden, q))
    step = function("lawpal_moments_fixed_step")(y=y, Lambda=Lambda, V=V, q=q)
    assert [step[0], *moments_given(step, Lambda, bent)] == pytest.approx([log_p, mean, variance], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(("y", "Lambda", "V"), MOMENTS)
@pytest.mark.parametrize(("mu", "sigma"), [(0.5, 0.1), (0.95, 0.2), (0.3, 0.02), (0.4, 3.0)])
def test_moments_step_against_fine_quadrature(y, Lambda, V, mu, sigma):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    q = (nodes[:, None] + 1) / 2
    density = weights / 2 * reporting(mu, sigma).pdf(q[:, 0])
    log_p, mean, variance, bent = by_enumeration(y, Lambda, V, lambda hidden: density @ stats.binom.pmf(y, hidden, q))
    step = function("lawpal_moments_step")(y=y, Lambda=Lambda, V=V, mu=mu, sigma=sigma)
    found_mean, found_variance = moments_given(step, Lambda, bent)
    assert step[0] == pytest.approx(log_p, abs=0.02)
    assert found_mean == pytest.approx(mean, abs=0.02 * np.sqrt(variance))
    assert found_variance == pytest.approx(variance, rel=0.05)


STEPS = {
    "lawpal_step": ("Lambda", "mu", "sigma"),
    "lawpal_published_step": ("Lambda", "mu", "sigma"),
    "pal_step": ("Lambda", "mu"),
    "lawpal_moments_step": ("Lambda", "V", "mu", "sigma"),
    "lawpal_moments_fixed_step": ("Lambda", "V", "q"),
}


@pytest.mark.parametrize("name", STEPS)
def test_gradients_against_finite_differences(name):
    """The target is a blend of a step's results, at arguments that are each scaled by a parameter's exponential."""
    arguments, blend = STEPS[name], np.array([1, 0.3, 0.7][: 3 if "moments" in name else 2])
    call = f"{name}(y, {', '.join(f'at[{i + 1}] * exp(x[{i + 1}])' for i in range(len(arguments)))})"
    code = f"""{FUNCTIONS} data {{ int y; vector[{len(arguments)}] at; vector[{len(blend)}] blend; }}
        parameters {{ vector[rows(at)] x; }} model {{ target += dot_product(blend, {call}); }}"""
    mir = stanli.stan_to_mir(code, include_paths=INCLUDE)
    for row in [*ROWS[:5], *ROWS[5::10], {"y": 30_000_000, "Lambda": 7e7, "mu": 0.5, "sigma": 0.1}]:
        values = row | {"V": 3 * row["Lambda"], "q": row["mu"]}
        model = stanli.Model(mir=mir, data={"y": row["y"], "at": [values[a] for a in arguments], "blend": blend})
        value, gradient = model.log_prob_grad(np.zeros(len(arguments)))
        step = 1e-5 if row["y"] < 1e7 else 1e-3  # The value has fewer digits for a huge count.
        nudges = step * np.eye(len(arguments))
        differences = [(model.log_prob_grad(x)[0] - model.log_prob_grad(-x)[0]) / (2 * step) for x in nudges]
        rounding = 1e-9 * (abs(value) + row["y"])
        assert gradient == pytest.approx(differences, rel=1e-5, abs=1e-6 + rounding), row


@pytest.mark.parametrize("name", STEPS)
def test_nothing_expected_and_negative_counts(name):
    values = {"Lambda": 0.0, "V": 0.0, "mu": 0.5, "q": 0.5, "sigma": 0.1}
    arguments = {argument: values[argument] for argument in STEPS[name]}
    assert function(name)(y=0, **arguments)[0] == pytest.approx(0, abs=0.02)
    assert function(name)(y=2, **arguments)[0] == -np.inf
    with pytest.raises(RuntimeError, match="negative"):
        function(name)(y=-1, **arguments | {"Lambda": 5.0})


def test_random_numbers_have_their_distributions():
    code = f"""{FUNCTIONS} parameters {{ real x; }} model {{ x ~ std_normal(); }}
        generated quantities {{
          real q = lawpal_reporting_rng(0.8, 0.3);
          int reports = lawpal_reports_rng(12, 0.8, 0.3);
          int count = lawpal_rng(9, 0.8, 0.3);
          int plain = pal_rng(9, 0.8);
        }}"""
    fit = stanli.Model(stan_code=code, include_paths=INCLUDE).sample(chains=1, warmup=50, samples=8000, refresh=0)
    q, y = reporting(0.8, 0.3).ppf((np.arange(2000) + 0.5) / 2000), np.arange(12)
    assert stats.kstest(fit["q"], reporting(0.8, 0.3).cdf).pvalue > 0.001
    for name, chances in {
        "reports": stats.binom.pmf(y[:, None], 12, q).mean(axis=1),
        "count": stats.poisson.pmf(y[:, None], 9 * q).mean(axis=1),
        "plain": stats.poisson.pmf(y, 7.2),
    }.items():
        found = np.bincount(np.minimum(fit[name], 12).astype(int), minlength=13)
        assert stats.chisquare(found, 8000 * np.append(chances, 1 - chances.sum())).pvalue > 0.001, name


def test_covariance_of_moves_from_two_sources_and_an_arrival():
    found = function("lawpal_multinomial_covariance")(
        expected=[20, 30, 5, 7.0],
        chance=[0.2, 0.3, 0.1, 7],
        competes=np.diag([1.0, 1, 1, 0]) + np.pad(1 - np.eye(2), (0, 2)),
    )
    expected = np.diag([0, 0, stats.binom.var(50, 0.1), 7])
    expected[:2, :2] = stats.multinomial.cov(100, [0.2, 0.3, 0.5])[:2, :2]
    np.testing.assert_allclose(found, expected)


def test_predicted_covariance_of_a_thinned_poisson_count():
    """A share of a Poisson count and the rest of it are independent Poisson counts."""
    found = function("lawpal_predict_covariance")(
        covariance=np.diag([50.0, 0]), change=[[-1.0], [1.0]], slope=[[0.3, 0]], noise=[[50 * 0.3 * 0.7]]
    )
    np.testing.assert_allclose(found, np.diag([35, 15]), atol=1e-12)


def test_move_adds_but_stays_positive():
    moved = function("lawpal_move")(x=[10, 10, 10, 10, 0, 0.0], change=[3, -1e-3, -10, -20, 2, 0])
    assert moved[[0, 1, 2, 4, 5]] == pytest.approx([13, 10 - 1e-3, 10 / 200, 2, 0], rel=1e-11, abs=0)
    assert 0 < moved[3] < 1e-3


def test_helpers_of_generated_programs():
    single = np.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(function("lawpal_in_each_stratum")(single=single, n=3), np.kron(single, np.eye(3)))
    assert list(function("lawpal_indicator_each")(x=[-0.1, 0, 2])) == [0, 1, 1]
    path = function("lawpal_blend")(knots=[10.0, 20, 40], index=[[1, 2], [2, 3]], weight=[[0.5, 0.25], [0.5, 0.75]])
    assert list(path) == [15, 35]


def test_the_manual_has_each_public_function_with_its_signature():
    source = "\n".join(path.read_text() for path in (ROOT / "stan").glob("*.stan"))
    signature = re.compile(r"^(?:array\[\] )?\w+ \w+\([^)]*\)", re.MULTILINE)
    public = {line for line in signature.findall(source) if " lawpal_inner_" not in line}
    manual = (ROOT / "docs" / "stan.md").read_text(encoding="utf-8")
    assert public == {line for line in signature.findall(manual) if re.search(r" (law)?pal_", line)}
