"""The verdict with several streams and strata, and advice that suits each stream."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._posterior import false_alarms, outliers
from lawpal_stan._posterior.checks import advice, calibration, residuals
from tests.fits import fit_about

pytestmark = pytest.mark.filterwarnings("ignore:The fit has")

ARRIVALS = {"flow": "-> I", "distribution": "poisson", "reporting": 1}


def arrivals(observe, **keys):
    flows, parameters = {"S -> R": 0, "-> I": "mean"}, {"mean": "gamma(5, 0.1)"}
    return lp.Model(**{"population": 1, "flows": flows, "observe": observe, "parameters": parameters} | keys)


def calibration_of(series):
    """Check a stream with a stratum for each series, in that order."""
    strata = {"strata": {"names": list(series)}, "population": [1] * len(series)}
    model = arrivals({"cases": {"flow": "-> I", "reporting": 1}}, likelihood="pal", **strata)
    counts = model.simulate({"mean": 50}, len(next(iter(series.values()))), seed=1).isel(replicate=0)
    counts["cases"][:] = np.transpose(list(series.values()))
    return fit_about(model, counts, {"mean": 50}, spread=0.002).one_step_calibration()


@pytest.mark.slow
def test_a_stratum_with_too_little_noise_is_found_in_either_order():
    rng = np.random.default_rng(1)
    sound, calm = rng.poisson(50, 600), rng.binomial(60, 50 / 60, 600)
    first, second = calibration_of({"a": sound, "b": calm}), calibration_of({"x": calm, "y": sound})
    assert first.table["verdict"].item() == "too wide"
    pd.testing.assert_frame_equal(first.table, second.table)
    np.testing.assert_allclose(first.pit.xs("b", level="stratum"), second.pit.xs("x", level="stratum"))
    assert (first.faults["strata"].item(), second.faults["strata"].item()) == (("b",), ("x",))


@pytest.mark.slow
def test_sound_strata_do_not_hide_a_faulty_one():
    rng = np.random.default_rng(2)
    series = {f"town {number}": rng.poisson(50, 60) for number in range(19)} | {"calm": rng.binomial(56, 50 / 56, 60)}
    assert calibration_of(series).faults[["fault", "strata"]].to_numpy().tolist() == [["too wide", ("calm",)]]


def test_the_chances_of_false_alarms_add_up_to_a_tenth():
    assert sum(value for name, value in vars(false_alarms).items() if name.isupper()) == pytest.approx(0.1)


@pytest.mark.study
@pytest.mark.parametrize(("n_counts", "n_streams"), [(15, 1), (300, 3)])
def test_the_bands_of_all_streams_together_keep_their_level(n_counts, n_streams):
    """Of 10,000 sets of uniform PITs about 100 should leave a band. With few counts it is a little fewer."""
    levels, _, lower, upper = calibration.pit_envelope(np.zeros(n_counts), n_streams)
    pits = np.sort(np.random.default_rng(3).random((10_000 * n_streams, n_counts)))
    found = np.array([np.searchsorted(pit, levels) for pit in pits]) / n_counts
    leaves = ((found < lower - 1e-9) | (found > upper + 1e-9)).reshape(10_000, -1).any(axis=1)
    assert 50 < leaves.sum() < 150


@pytest.mark.study
def test_the_tests_of_thirty_series_together_keep_their_levels():
    rng = np.random.default_rng(4)
    n_faulty = sum(any(calibration._stratum_faults(pit, 30)) for pit in rng.random((30 * 200, 100)))
    assert n_faulty <= 4  # Among 200 fits, 1 is expected.
    statistics = residuals._scan(np.clip(rng.normal(size=(30 * 500, 100)), -3, 3))[0]
    n_stretches = (np.abs(statistics) > residuals._threshold(100, false_alarms.STRETCHES / 30)).sum()
    assert 4 <= n_stretches <= 22  # Among 500 fits, 12.5 are expected.


@pytest.mark.parametrize("stratum", [0, 1])
def test_an_outlier_and_a_later_total_are_related_in_any_stratum(stratum):
    marked = np.zeros((3, 2, 2), dtype=bool)
    marked[0, 0, stratum] = True
    after = outliers._soon_after(marked, np.array([False, True]))
    assert (after[1, 1, 0], after[1, 0, stratum], after[1, 0, 1 - stratum]) == (True, True, False)


@pytest.mark.parametrize(
    ("stream", "period_days", "advised"),
    [
        (ARRIVALS, 1, True),
        (ARRIVALS, 7, False),
        (ARRIVALS, "month", False),
        (ARRIVALS | {"weekday": True}, 1, False),
        ({"flow": "-> I", "reporting": 1}, 1, False),
        ({"distribution": "normal", "mean": "I", "sd": 1}, 1, False),
    ],
)
def test_a_weekday_effect_is_advised_only_where_it_can_be_added(stream, period_days, advised):
    model = arrivals({"cases": stream})
    counts = model.simulate({"mean": 50}, 12, seed=1, period_days=period_days, start="2024-01-01")
    problem = model._problem(counts)
    assert ("weekday" in calibration._remedy("wrong in runs", problem, problem.model.streams[0])) == advised


@pytest.mark.parametrize(
    ("stream", "words", "followed"),
    [
        (ARRIVALS, '"negative_binomial" and a `size`', {"distribution": "negative_binomial", "size": 10}),
        ({"flow": "-> I", "reporting": 0.5}, "give cases a `reporting_sd`", {"reporting_sd": 0.1}),
        ({"flow": "-> I", "reporting": 0.5, "reporting_sd": 0.01}, "a larger `reporting_sd`", {"reporting_sd": 0.1}),
        (ARRIVALS | {"distribution": "negative_binomial", "size": 99}, "a smaller `size`", {"size": 10}),
        ({"distribution": "normal", "mean": "mean", "sd": 1}, "a larger `sd`", {"sd": 5}),
    ],
)
def test_advice_on_noise_adds_noise_when_it_is_followed(stream, words, followed):
    before, after = arrivals({"cases": stream}), arrivals({"cases": stream | followed})
    assert words in advice.more_noise(before._description, before._description.streams[0])
    spreads = [float(model.simulate({"mean": 100}, 200, seed=1)["cases"].std()) for model in (before, after)]
    assert spreads[1] > 1.3 * spreads[0]
