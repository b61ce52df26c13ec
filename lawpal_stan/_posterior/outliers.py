"""Counts that are wildly unlike their prediction from the counts before them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior.one_step import OneStep, one_step
from lawpal_stan._problem.places import place_table
from lawpal_stan._problem.problem import Problem

_FALSE_ALARMS = 0.01  # the chance that a true model has any outlier
_AFTERMATH = 10  # periods
_MOST_ROUNDS = 4


class Outliers(NamedTuple):
    table: pd.DataFrame  # a row for each, in order of time
    scores: Floats  # the quantile residuals of the other counts, once the filter is no longer misled


def find_outliers(filter: Filter, theta: Floats, first: OneStep, rng: np.random.Generator) -> Outliers:
    """`first` has the predictions with all the counts in place.

    A slip misleads the filter, which makes the sound counts after it look wild as well. So only the first of each
    cluster is taken at a time, and the filter runs again without it.
    """
    problem = filter.problem
    counts = problem.observations.counts
    threshold = _FALSE_ALARMS / 2 / np.isfinite(counts).sum()
    found, predictions = np.full((4, *counts.shape), np.nan), first
    for turn in range(1, _MOST_ROUNDS + 1):
        # A few poor draws can take all the weight, and call a count wild that the others expect.
        suspect = (predictions.tail < threshold) & (
            (counts < predictions.quantiles[0]) | (counts > predictions.quantiles[-1])
        )
        wild = suspect & ~_soon_after(suspect) if turn < _MOST_ROUNDS else suspect
        found[:, wild] = np.array([*predictions.quantiles[[2, 0, 4]], predictions.tail])[:, wild]
        if turn == _MOST_ROUNDS or np.array_equal(wild, suspect):
            break
        rest = replace(problem.observations, counts=np.where(np.isnan(found[0]), counts, np.nan))
        predictions = one_step(Filter(Problem(rest), filter.likelihood), theta, rng)
    wild = ~np.isnan(found[0])
    columns = dict(zip(("predicted", "lower", "upper", "chance"), found[:, wild], strict=True))
    table = place_table(problem.timeline, wild).assign(observed=counts[wild], **columns)
    return Outliers(table, np.where(wild, np.nan, predictions.scores))


def _soon_after(marked: np.ndarray) -> np.ndarray:
    """(period, 1, stratum): whether any stream of that stratum is marked in the periods just before."""
    earlier = np.pad(marked.any(axis=1, keepdims=True), ((1, 0), (0, 0), (0, 0)))[:-1]
    return maximum_filter1d(earlier, _AFTERMATH, axis=0, mode="constant", origin=(_AFTERMATH - 1) // 2)
