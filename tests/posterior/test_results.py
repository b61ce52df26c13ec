"""The public results of the checks keep their class, their words and their plots through a pickle."""

import pickle

import matplotlib.pyplot as plt
import pytest

import lawpal_stan as lp
from tests.examples import EXAMPLES
from tests.fits import example_fit

CHECKS = {
    "calibration": (lp.OneStepCalibration, lambda fit: fit.one_step_calibration()),
    "calibration of a verdict": (lp.OneStepCalibration, lambda fit: fit.verdict().calibration),
    "sensitivity": (lp.PriorSensitivity, lambda fit: fit.prior_sensitivity()),
    "verdict": (lp.Verdict, lambda fit: fit.verdict()),
    "audit": (lp.Audit, lambda fit: fit.audit(draws=100, particles=16, progress=False)),
}


@pytest.mark.parametrize(("kind", "check"), CHECKS.values(), ids=CHECKS)
def test_a_result_survives_a_pickle(kind, check):
    result = check(example_fit(next(iter(EXAMPLES))))
    copy = pickle.loads(pickle.dumps(result))
    assert type(copy) is kind
    assert (str(copy), repr(copy), copy.ok) == (str(result), repr(result), result.ok)
    figure = (copy.calibration if kind is lp.Verdict else copy).plot()
    assert figure.axes[0].lines
    plt.close(figure)
