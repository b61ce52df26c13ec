"""What the figures draw, read back from their axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lawpal_stan as lp
from tests.examples import EXAMPLES, example
from tests.fits import example_fit, fit_about

SIR = EXAMPLES["sir"]
MIXED = "open, with two flows in a stream and a weekly stream"
STRATA = "strata with a given contact matrix"


@pytest.fixture(autouse=True)
def leaves_matplotlib_alone():
    plt.close(plt.figure())  # The first figure settles the back end, which is one of the settings.
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


def titles(figure):
    return [ax.get_title("left") or ax.get_title() for ax in figure.axes if ax.get_visible()]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_ydata()


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_draws_each_stream_and_stratum_as_an_unbroken_line(name):
    fit, data = example_fit(name), EXAMPLES[name].data()
    strata = fit.model.strata or [None]
    series = [data[stream].sel(stratum=s) if s else data[stream] for stream in fit.model.streams for s in strata]
    for ax, counts in zip(fit.plot_spaghetti(paths=3).axes, series, strict=True):
        np.testing.assert_array_equal(line(ax, "observed"), counts.dropna("time"))
        assert np.isfinite(line(ax, "predicted paths")).all()
        assert ax.get_ylim()[1] >= counts.max()


@pytest.mark.arviz
def test_bands_are_the_quantiles_of_the_predictions():
    fit = example_fit(MIXED)
    cases, deaths = fit.plot_bands().axes
    weekly = fit.predict()["deaths"].dropna("time")
    np.testing.assert_allclose(line(deaths, "median"), weekly.median("sample"))
    outer = deaths.collections[0].get_paths()[0].vertices[:, 1]
    assert outer.max() == weekly.quantile(0.95, "sample").max()
    assert cases.get_xlim() == deaths.get_xlim()
    prior = fit.plot_bands("cases", prior=True, log=True).axes[0]
    np.testing.assert_allclose(line(prior, "median"), fit.idata["prior_predictive"]["cases"][0].median("draw"))


def test_hidden_plots_follow_the_filter():
    fit = example_fit(STRATA)
    median = fit.filter().sel(statistic="50%", stratum="65+")
    figure = fit.plot_compartments(["I", "R"], strata="65+")
    assert titles(figure) == ["I, 65+", "R, 65+"]
    np.testing.assert_array_equal(line(figure.axes[0], "median"), median["compartments"].sel(compartment="I"))
    np.testing.assert_array_equal(line(fit.plot_reporting().axes[2], "median"), median["reporting"][:, 0])
    np.testing.assert_array_equal(line(fit.plot_paths().axes[2], "median"), median["drift"])


def test_a_stratum_with_no_counts_gets_an_empty_panel():
    data = EXAMPLES[STRATA].data()
    data["cases"] = data["cases"].where(data["stratum"] != "65+")
    fit = fit_about(EXAMPLES[STRATA].model, data, EXAMPLES[STRATA].params)
    assert len(line(fit.plot_bands().axes[2], "observed")) == 0
    assert len(line(fit.plot_reporting().axes[2], "median")) == 0


def test_the_prior_is_drawn_as_its_density():
    figure = example_fit("sir").plot_prior_posterior(["mu"])
    x, density = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, 6 * x * (1 - x))


@pytest.mark.arviz
def test_names_stay_text_in_our_plots_and_in_arviz():
    names = ["$\\nonsense$", "a/b <i>"]
    model, params, _ = example(
        {"mu": [0.5, 0.7]},
        priors={"mu": {"prior": "beta(2, 2)", "strata": "separate"}},
        population=[9_000, 11_000],
        strata={"names": names},
    )
    fit = fit_about(model, model.simulate(params, 10, seed=1, start="2021-12-28"), params)
    fit.idata["sample_stats"]["diverging"][0, 3] = True
    for figure in (fit.plot_bands(), fit.plot_trace("mu"), fit.plot_rank("mu"), fit.plot_prior_posterior("mu")):
        figure.draw_without_rendering()  # Mathtext would fail here.
        assert "\\$\\nonsense\\$" in titles(figure)[0]
    fit.plot_pairs("mu").draw_without_rendering()
    assert "BFMI" in titles(fit.plot_energy())


def test_side_by_side_shares_its_scale():
    low = fit_about(SIR.model, SIR.data(), SIR.params | {"mu": 0.1})
    figure = lp.plots.side_by_side({"right": example_fit("sir"), "low": low})
    assert titles(figure) == ["right", "low"]
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
    assert line(figure.axes[0], "median").max() > 4 * line(figure.axes[1], "median").max()


@pytest.mark.arviz
def test_a_simulation_and_a_filter():
    model, params, _ = EXAMPLES[STRATA]
    many = model.simulate(params, 40, replicates=40, seed=1)
    figure = lp.plots.simulation(many, ["cases", "S -> I"], strata="0-14")
    np.testing.assert_allclose(line(figure.axes[0], "median"), many["cases"][:, :, 0].median("replicate"))
    one = many.isel(replicate=0)
    np.testing.assert_array_equal(
        lp.plots.simulation(one, "I").axes[1].lines[0].get_ydata(), one["compartments"][:, 1, 1]
    )
    ax = lp.plots.filtered(model.filter(one, params), "reporting", truth=one).axes[0]
    assert np.corrcoef(line(ax, "median"), line(ax, "truth"))[0, 1] > 0.4


@pytest.mark.parametrize(
    ("draw", "complaint"),
    [
        (lambda fit: fit.plot_bands("case"), 'did you mean "cases"'),
        (lambda fit: fit.plot_compartments(strata="young"), 'strata: there is no "young"'),
        (lambda fit: fit.plot_compartments([]), "0 panels"),
        (lambda fit: fit.plot_paths(), "no paths"),
        (lambda fit: fit.plot_pairs("beta"), "from 2 to 10"),
        (lambda fit: lp.plots.side_by_side([fit, fit]), "expected a dict"),
        (lambda fit: lp.plots.side_by_side({"a": fit, "b": example_fit(STRATA)}), "same strata"),
        (lambda fit: lp.plots.simulation(fit.filter()), "model.simulate"),
        (lambda fit: lp.plots.filtered(SIR.data()), "model.filter"),
    ],
)
def test_a_wrong_request_is_explained(draw, complaint):
    with pytest.raises(lp.LawpalError, match=complaint):
        draw(example_fit("sir"))


def test_counts_stay_readable_beside_predictions_that_are_far_higher():
    case = EXAMPLES["sir"]
    counts = case.data()["cases"].to_numpy().ravel() // 50
    fit = fit_about(case.model, counts, case.params, draws=5)
    for figure in (fit.plot_bands(), fit.plot_spaghetti()):
        assert figure.axes[0].get_ylim()[1] == 4 * counts.max()
        assert [text.get_text() for text in figure.axes[0].texts] == ["predictions run off the top"]
    assert fit.plot_bands(prior=True).axes[0].get_ylim()[1] > 10 * counts.max()
