import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from lawpal_stan import Fit
from tests.examples import EXAMPLES, example
from tests.fits import example_fit, fit_about
from tests.studies.scoring.arrivals import COUNTS, exact_fit, predictive


@pytest.mark.arviz
def test_each_pit_lies_in_the_step_of_the_exact_distribution():
    pit = Fit.one_step_calibration(exact_fit(2, 0.2)).pit.to_numpy()
    below, up_to = np.transpose(
        [predictive(2, 0.2, np.delete(COUNTS, at)).cdf([y - 1, y]) for at, y in enumerate(COUNTS)]
    )
    assert ((below - 0.01 < pit) & (pit < up_to + 0.01)).all()
    assert 0.2 < np.std((pit - below) / (up_to - below)) < 0.4


def test_true_models_of_every_kind_raise_few_alarms():
    """Each of 13 streams has two tests at the 1% level, so a second alarm has a chance of 3%."""
    checks = {name: Fit.one_step_calibration(example_fit(name)) for name in EXAMPLES}
    assert sum(not check.ok for check in checks.values()) <= 1
    for name, check in checks.items():
        assert len(check.pit) == np.isfinite(example_fit(name)._posterior.problem.observations.counts).sum()
    assert stats.kstest(np.concatenate([check.pit for check in checks.values()]), "uniform").pvalue > 0.01


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_has_a_sensitivity_for_all_but_its_deviates(name):
    table = Fit.prior_sensitivity(example_fit(name)).table
    assert np.isfinite(table[["prior", "likelihood"]]).all(axis=None)
    assert not table.index.str.contains("_z").any()


@pytest.mark.parametrize(("sigma", "verdict"), [(0.01, "too narrow"), (0.1, "calibrated"), (0.5, "too wide")])
def test_the_wrong_spread_of_reporting_is_named(sigma, verdict):
    model, params, _ = large = example(
        {"beta": 0.25, "mu": 0.5}, {"periods": 120}, population=10**7, initial={"I": 3000}
    )
    check = Fit.one_step_calibration(fit_about(model, large.data(), params | {"sigma": sigma}, spread=0))
    assert check.table["verdict"]["cases"] == verdict


@pytest.mark.filterwarnings("ignore:.*look cumulative")
def test_bias_and_runs_are_named():
    rising = np.rint(np.linspace(20, 40, 40))
    assert (
        Fit.one_step_calibration(exact_fit(10_000, 500, rising)).table["verdict"].item() == "too low and wrong in runs"
    )
    assert Fit.one_step_calibration(exact_fit(2, 0.2, COUNTS[:1])).table["verdict"].item() == "too few counts"


@pytest.mark.arviz
@pytest.mark.parametrize(
    ("prior", "verdict"),
    [((2, 0.2), "data decide"), ((100, 20), "priors and data pull"), ((10**5, 10**4), "priors decide")],
)
def test_sensitivity_has_the_right_verdict_and_arvizs_numbers(prior, verdict):
    fit = exact_fit(*prior)
    check = Fit.prior_sensitivity(fit)
    assert check.table["verdict"]["mean"] == verdict
    assert check.ok == ("mean" not in str(check))
    for group in ("prior", "likelihood"):
        expected = float(arviz_stats.psense(fit.idata, group=group)["mean"])
        assert check.table[group]["mean"] == pytest.approx(expected, rel=0.1, abs=0.002)


@pytest.mark.arviz
def test_figures_show_the_tables():
    fit = example_fit("seirs with competing exits")
    calibration, sensitivity = Fit.one_step_calibration(fit), Fit.prior_sensitivity(fit)
    for ax, stream in zip(calibration.plot().axes, ("cases", "deaths"), strict=True):
        levels, excess = ax.lines[-1].get_data()
        np.testing.assert_allclose(levels + excess, [np.mean(calibration.pit[stream] <= level) for level in levels])
    assert sorted(sensitivity.plot().axes[0].lines[0].get_xdata()) == sorted(sensitivity.table["prior"])
    plt.close("all")
