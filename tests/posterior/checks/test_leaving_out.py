"""The names of single counts, and leaving those out."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._problem.places import left_out, place_table
from tests.examples import EXAMPLES
from tests.stan.noisy import NOISY

MIXED = NOISY["two matrices, separate noise and totals, full"]


def observations(case, **options):
    return case.model._problem(case.model.simulate(case.params, seed=1, **case.options | options)).observations


@pytest.mark.parametrize("start", [None, "2021-03-01"])
def test_each_name_leaves_out_its_own_count_and_no_other(start):
    whole = observations(MIXED, start=start)
    present = ~np.isnan(whole.counts)
    for name, place in zip(place_table(whole.timeline, present).index, np.argwhere(present), strict=True):
        assert np.argwhere(np.isnan(left_out(whole, name).counts) & present).tolist() == [list(place)]


def test_any_day_of_a_week_names_its_count():
    weekly = observations(EXAMPLES["sir"], periods=4, period_days=7, start="2021-03-01")
    for day, week in {"2021-03-07": 0, "2021-03-08": 1, "2021-03-11": 1, "2021-03-14": 1}.items():
        assert np.flatnonzero(np.isnan(left_out(weekly, day).counts)).tolist() == [week]


@pytest.mark.parametrize(
    ("start", "name", "complaint"),
    [
        ("2021-03-01", "2021-02-28", "no count for 2021-02-28. The data run from 2021-03-01"),
        ("2021-03-01", "2021-03-02:case", 'did you mean "cases"'),
        ("2021-03-01", "2021-03-02:cases[yong]", 'did you mean "young"'),
        ("2021-03-01", "3", "leave_out: .*date"),
        (None, "2021-03-02", "no dates"),
        (None, "3:ends[old]", "no count"),
    ],
)
def test_a_name_that_fits_no_count_is_refused(start, name, complaint):
    with pytest.raises(lp.LawpalError, match=complaint):
        left_out(observations(MIXED, start=start), name)
