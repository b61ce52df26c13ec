"""A value below a limit of detection is censored, on every back end and by every route."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import lawpal_stan as lp
from lawpal_stan._description.families import FAMILIES
from lawpal_stan._description.families.special import log_normal_cdf
from tests.description.families.computing import computed
from tests.description.models import PARAMS, TWO, sir
from tests.fits import fit_about
from tests.stan.library import function

pytestmark = pytest.mark.filterwarnings("error")


def sewage(distribution="lognormal", limit=50, keys=None, **stream):
    own = {"distribution": distribution, "mean": "mu * 5000 * I / N", "sd": 0.4, "limit": limit} | stream
    return sir(observe={"conc": own}, **keys or {})


def test_the_normal_distribution_function_far_into_its_tail():
    x = np.array([-300, -40, -8, -4.001, -4, -3.999, -1, 0, 2, 9])
    assert computed(log_normal_cdf, x) == pytest.approx(special.log_ndtr(x), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("limit", [2, 20, 45, 300])
@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_a_censored_update_against_quadrature_and_its_stan_twin(name, limit):
    if name == "normal":
        signal, sd = stats.norm(50, 6), 5
        below = lambda level: stats.norm.cdf(limit, level, sd)  # noqa: E731
    else:
        signal, sd = stats.lognorm(0.3, scale=48), 0.4
        below = lambda level: stats.lognorm.cdf(limit, sd, scale=level * np.exp(-(sd**2) / 2))  # noqa: E731
    grid = np.linspace(signal.ppf(1e-30), signal.isf(1e-15), 40_001)
    mass, first, second = (integrate.simpson(grid**k * signal.pdf(grid) * below(grid), x=grid) for k in range(3))
    mean, V = signal.mean(), signal.var()

    found = computed(FAMILIES[name].update, 0, mean, V, sd=sd, limit=limit)[:3]
    log_p, shift, shrink = found
    assert log_p == pytest.approx(np.log(mass), abs=1e-6)
    assert mean + V * shift == pytest.approx(first / mass, rel=1e-6)
    assert V - V**2 * shrink == pytest.approx(second / mass - (first / mass) ** 2, rel=1e-5)
    assert computed(FAMILIES[name].log_probability, limit, 40, sd=sd, limit=limit) == pytest.approx(np.log(below(40)))
    twin = function(f"lawpal_censored_{name}_step")
    given = {"y": float(limit), "signal": mean, "V": V, "sigma": float(sd), "limit": float(limit)}
    assert twin(given) == pytest.approx(np.array(found, float), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_a_limit_that_nothing_is_below_changes_nothing(name):
    data = [60, 75.5, 130]
    assert sewage(name).log_likelihood(data, PARAMS) == sewage(name, None).log_likelihood(data, PARAMS)


@pytest.fixture(scope="module")
def epidemic():
    """It starts and ends below its limit."""
    model = sewage(keys={"population": 20_000, "initial": {"I": 100}}, limit=100)
    data = model.simulate(PARAMS, 50, seed=1, start="2024-01-01").isel(replicate=0)
    assert data["conc"].min() == 100 and 10 < (data["conc"] == 100).sum() < 40
    return model, data


def test_the_filter_agrees_with_the_particle_filter(epidemic):
    model, data = epidemic
    exact = model.particle_log_likelihood(data, PARAMS, 4000, seed=1)
    assert model.log_likelihood(data, PARAMS) == pytest.approx(exact, abs=0.3)


def test_censored_values_are_judged_as_such(epidemic):
    pit = fit_about(*epidemic, PARAMS, spread=0.005).one_step_calibration().pit
    assert stats.kstest(pit, "uniform").pvalue > 0.05


FILE = "date,conc\n2024-01-01,<50\n2024-01-02,<LOD\n2024-01-03,\n2024-01-04,0\n2024-01-05,80.5\n2024-01-06,< 12.5\n"
EXPECTED = [50, 50, np.nan, 50, 80.5, 50]


def through_pandas():
    with pytest.warns(lp.LawpalWarning, match='3 values in "conc".*key "limit"'):
        return lp.read_counts(io.StringIO(FILE), real="conc")


@pytest.mark.parametrize(
    "route",
    [
        lambda model: io.StringIO(FILE),
        lambda model: model.read(io.StringIO(FILE)),
        lambda model: pd.read_csv(io.StringIO(FILE)),
        lambda model: through_pandas(),
        lambda model: model.read(through_pandas()),
        lambda model: {"conc": through_pandas().rename("other")},
    ],
)
def test_every_route_keeps_the_cells_that_are_censored(route):
    found = sewage()._problem(route(sewage())).observations.counts.ravel()
    assert np.array_equal(found, EXPECTED, equal_nan=True)


def test_censored_cells_that_pandas_has_lost_are_missed():
    with pytest.warns(lp.LawpalWarning, match="changed since"):
        sewage()._problem(through_pandas() * 2)
    assert sewage()._problem((through_pandas() * 2).fillna(0)).observations.counts[0] == 50


def test_a_stream_with_no_limit_is_told_to_give_one():
    with pytest.warns(lp.LawpalWarning, match='key "limit"'):
        sewage(limit=None).read(io.StringIO(FILE.replace(",0\n", ",60\n")))
    with pytest.raises(lp.DataError, match='key "limit"'):
        sewage(limit=None).log_likelihood([70, 0], PARAMS)


def test_nd_could_also_mean_no_data():
    file = "date,conc\n2024-01-01,70\n2024-01-02,ND\n2024-01-03,90\n"
    with pytest.warns(lp.LawpalWarning, match='not detected.*missing="ND"'):
        assert sewage().read(io.StringIO(file))["conc"][1] == 50
    assert sewage().read(io.StringIO(file), missing="ND")["conc"][1].isnull()


def test_a_cell_above_the_limit_is_refused_and_the_advice_works():
    file = FILE.replace("< 12.5", "<75")
    with pytest.raises(lp.DataError, match=r"on 2024-01-06.* below 75, but the limit is 50\. Set limit = 75,"):
        sewage().read(io.StringIO(file))
    assert sewage(limit=75).read(io.StringIO(file))["conc"][-1] == 75
    assert sewage(limit="50 + 25 * after('2024-01-06')").read(io.StringIO(file))["conc"][[0, -1]].values.tolist() == [
        50,
        75,
    ]


def test_limits_by_stratum_and_repeated_samples():
    rows = ["01,a,<10", "01,b,<30", "01,b,<20", "02,a,<10", "02,a,25", "02,b,22"]
    file = "date,site,conc\n" + "".join(f"2024-01-{row}\n" for row in rows)
    data = sewage(limit=[10, 30], keys=TWO).read(io.StringIO(file), by="site", mean_rows=True)
    assert data["conc"].values.tolist() == [[10, 30], [15, 30]]


@pytest.mark.parametrize(("limit", "message"), [("lognormal(0, 1)", "is known"), ("I", "cannot depend"), (-1, "limit")])
def test_a_limit_must_be_known_and_above_zero(limit, message):
    with pytest.raises(lp.ModelError, match=message):
        sewage(limit=limit)
