import numpy as np
import pytest
from scipy import special

import lawpal_stan as lp
from lawpal_stan._inference.laplace import sample_laplace
from lawpal_stan._inference.settings import Settings
from tests.studies.scoring.arrivals import arrivals

pytestmark = pytest.mark.sampling


def test_importance_sampling_corrects_a_skewed_posterior():
    """Poisson arrivals with a gamma prior have a gamma posterior, here with the shape 2 + 4 and the rate 0.1 + 3."""
    fit = arrivals(2, 0.1).fit([1, 0, 3], 1, method="laplace", draws=2000, progress=False)
    (rate,) = (fit.idata["posterior"][name].to_numpy() for name in fit.model.parameters)
    assert rate.mean() == pytest.approx(6 / 3.1, rel=0.02)  # The normal alone would give 9% more.
    assert rate.std() == pytest.approx(6**0.5 / 3.1, rel=0.05)
    assert "can be used" in str(fit.diagnose())
    assert "corrected by importance sampling" in str(fit.diagnose())


def test_the_sd_of_an_effect_is_that_of_the_marginal_likelihood():
    model = lp.Model(
        population=10**6,
        flows={"S -> I": 1e-4},
        effects={"x": {"kind": "noise", "sd": "lognormal(-1.5, 1)"}},
        observe={"level": {"distribution": "normal", "mean": "x", "sd": 0.2}},
    )
    values = np.random.default_rng(1).normal(0, np.hypot(0.4, 0.2), 60)
    grid = np.linspace(0.1, 1, 400)
    variance = grid**2 + 0.2**2
    log_density = -30 * np.log(variance) - (values**2).sum() / variance / 2 - (np.log(grid) + 1.5) ** 2 / 2
    exact = special.softmax(log_density - np.log(grid)) @ grid
    problem = model._problem(values)
    drawn = problem.layout.unpack(sample_laplace(problem, Settings(1, progress=False)).theta)["x_sd"]
    assert np.median(drawn) == pytest.approx(exact, rel=0.08)


def test_draws_that_cannot_be_confirmed_say_so():
    model = lp.Model(
        population=10**6,
        flows={"S -> I": 1e-4},
        observe={"level": {"distribution": "normal", "mean": "b - 3 * a^2", "sd": 0.01}},
        parameters={"a": "normal(0.5, 1)", "b": "normal(0, 3)"},
    )
    with pytest.warns(lp.LawpalWarning, match="could not confirm the approximation"):
        fit = model.fit([0.0, 0.01, -0.01], 1, method="laplace", progress=False)
    assert not fit.diagnose().ok
