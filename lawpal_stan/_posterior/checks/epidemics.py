"""Whether whole epidemics, simulated from the first day, look like the observed one."""

from collections.abc import Iterator

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._posterior.predictive import took_off

_RARE = 0.01
_FEWEST_COUNTS = 6
_SELDOM, _MOSTLY = 0.1, 0.5  # shares of simulated epidemics that take off

_ROUGHNESS = {
    "too smooth": "Its estimates are likely to be too certain. Allow for more noise in reporting, or for weekdays.",
    "too rough": "The real swings may follow a pattern, such as the week.",
}


def epidemic_findings(posterior: Posterior) -> Iterator[Finding]:
    problem, roughness = posterior.problem, posterior.roughness()
    alive = took_off(problem, posterior.predicted)
    # The observed series is one more draw, so among few predictions it cannot be called rare.
    rare = _RARE / len(problem.model.streams) - 0.5 / (alive.sum() + 1)
    if alive.mean() < _MOSTLY:
        yield Finding(
            "counts",
            "dies_out",
            f"Of the epidemics that the model simulates from the first day, {1 - alive.mean():.0%} die out, with under "
            "a tenth of the observed cases."
            + (" So it makes the observed one a fluke." if alive.mean() < _SELDOM else " So their bands say little."),
            "Start the data nearer to the outbreak, or let infections be imported.",
            serious=bool(alive.mean() < _SELDOM),
        )
    for stream in problem.model.streams:
        observed = posterior.group("observed_data")[stream.name].to_numpy()
        if (present := ~np.isnan(observed)).sum() < _FEWEST_COUNTS:
            continue
        predicted = posterior.predicted[stream.name].to_numpy()[alive][:, present]
        whole = stream.family.support == "count"
        if alive.mean() >= _SELDOM and share_further_out(observed[present], predicted, 0.1 * whole) < rare:
            yield Finding(
                "counts",
                "strays",
                f"The observed {stream.name} lie further from the middle than 99% of simulated epidemics do.",
                "The model cannot make an epidemic of this shape: look at where it leaves the bands.",
            )
        texture, p_value = roughness.loc[stream.name, ["verdict", "p_value"]]
        if texture in _ROUGHNESS and min(p_value, 1 - p_value) < rare:
            text = f"Simulated series of {stream.name} are {texture} (p = {min(p_value, 1 - p_value):.3f})."
            yield Finding("counts", "roughness", text, _ROUGHNESS[texture])


def share_further_out(observed: Floats, predicted: Floats, least_spread: float = 0.1) -> float:
    """The share of predicted series that lie as far from the median as the data, on the whole.

    Coverage alone would raise false alarms: an epidemic that starts early by chance is outside the bands for weeks.
    """
    series = np.vstack([observed, predicted])
    roots = np.sign(series) * np.sqrt(np.abs(series))
    distances = (np.abs(roots - np.median(roots, axis=0)) / (roots.std(axis=0) + least_spread + 1e-300)).mean(axis=1)
    return float(np.mean(distances[1:] >= distances[0]))
