"""The figures of two checks of a fit: the calibration of its one-step predictions, and its sensitivity to priors."""

import numpy as np
from matplotlib.figure import Figure

from lawpal_stan._base.display import listed
from lawpal_stan._posterior.checks.calibration import CalibrationResult, pit_envelope
from lawpal_stan._posterior.checks.sensitivity import SENSITIVITY_THRESHOLD, SensitivityResult
from lawpal_stan._views.plots import style

_MOST_PARAMETERS = 30  # More rows would not fit on a page.


def plot_pit(calibration: CalibrationResult) -> Figure:
    """Draw the distribution function of each stream's PIT minus the uniform one, in the band of a true model."""
    figure, axes = style.grid(len(calibration.table), height=2.7)
    for ax, (stream, pit) in zip(axes, calibration.pit.groupby("stream", sort=False), strict=True):
        levels, found, lower, upper = pit_envelope(pit.to_numpy(), len(calibration.table))
        band = levels, lower - levels, upper - levels
        ax.fill_between(*band, color=style.PRIOR, alpha=0.25, linewidth=0, label="99% band of a true model")
        ax.axhline(0, color=style.PRIOR, linewidth=0.7)
        ax.plot(levels, found - levels, color=style.MODEL, linewidth=1.4, label="this fit")
        ax.set_xlim(0, 1)
        ax.set_xlabel("predicted chance of a lower count (PIT)", fontsize=9, color=style.INK)
        ax.set_ylabel("excess share of counts", fontsize=9, color=style.INK)
        verdict, autocorrelation = calibration.table.loc[stream, ["verdict", "autocorrelation"]]
        faults = calibration.faults[calibration.faults["stream"] == stream]
        if strata := list(dict.fromkeys(name for names in faults["strata"] for name in names)):
            detail = f"\nmost clearly in {listed(strata, 1)}"
        else:
            detail = f"\nautocorrelation {autocorrelation:.2f}" if "runs" in verdict else ""
        style.heading(ax, f"{stream}: {verdict}{detail}")
    return style.legend(figure)


def plot_sensitivity(sensitivity: SensitivityResult) -> Figure:
    """Draw a row for each parameter, with the one that is most sensitive to the priors at the top."""
    table = sensitivity.table.nlargest(_MOST_PARAMETERS, "prior").iloc[::-1]
    figure, (ax,) = style.grid(1, height=0.7 + 0.24 * len(table))
    rows = np.arange(len(table))
    ax.plot(table["prior"], rows, "o", color=style.DATA, markersize=5, label="to the priors", clip_on=False)
    ax.plot(table["likelihood"], rows, "D", color=style.MODEL, markersize=4, label="to the likelihood")
    ax.axvline(SENSITIVITY_THRESHOLD, color=style.INK, linewidth=0.8, linestyle="--", label="threshold")
    ax.set_yticks(rows, [style.plain(name) for name in table.index])
    ax.set(xlim=(0, None), ylim=(-0.6, len(table) - 0.4), axisbelow=True)
    ax.set_xlabel("sensitivity", fontsize=9, color=style.INK)
    ax.grid(axis="y", color=style.RULE, linewidth=0.7)
    return style.legend(figure)
