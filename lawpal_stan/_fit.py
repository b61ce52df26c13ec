"""`Fit`: what a user holds after `Model.fit`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd
import xarray as xr

from lawpal_stan._base.spellings import older_keyword
from lawpal_stan._posterior import storage
from lawpal_stan._posterior.diagnosis import Diagnosis
from lawpal_stan._posterior.posterior import Names, Posterior
from lawpal_stan._posterior.tree import without_gaps
from lawpal_stan._problem.specification import Specification, Specified
from lawpal_stan.errors import worded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lawpal_stan._views.results import Audit, OneStepCalibration, PriorSensitivity, Verdict

# It is always `Model`, whose `fit` makes a `Fit`, and which therefore stands above this module.
ModelT = TypeVar("ModelT", bound=Specified)

# Matplotlib and SciPy's statistics are slow to import, so the methods that lead there import as they run.


class Fit(Generic[ModelT]):
    """A model, its data and draws from its posterior. Get one from `Model.fit` or `load`.

    Args:
        model: The model that was fitted.
        idata: Its draws and counts, as in another fit's `idata`.

    Example:
        >>> fit.verdict().ok
        True
        >>> table = fit.summary()
    """

    def __init__(self, model: ModelT, idata: xr.DataTree) -> None:
        self.model = model
        self.idata = idata

    @property
    def idata(self) -> xr.DataTree:
        """The draws, the counts and the predictions, as an ArviZ DataTree."""
        return self._posterior.idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self._posterior = Posterior(Specification.of(self.model), idata)

    @property
    def likelihood(self) -> str:
        """The likelihood that was sampled: the model's, or "exact" after `method="particle"`."""
        return self._posterior.likelihood

    @property
    def seed(self) -> int:
        """The seed that gives these draws again."""
        return self._posterior.seed

    def __repr__(self) -> str:
        chains, draws, _ = self._posterior.theta.shape
        diagnosis = self.diagnose()
        sound = "usable" if diagnosis.origin else "converged"
        verdict = sound if diagnosis.ok else f"NOT {sound}" + worded(python=": see diagnose()", command_line="")
        method = self.idata.attrs["method"]
        return f"<Fit of {chains} × {draws:,} draws by {method}; {self.likelihood} likelihood; {verdict}>"

    def summary(self, parameters: Names = None, *, probability: float = 0.9) -> pd.DataFrame:
        """A table of the posterior.

        Args:
            parameters: Names, such as `beta` or `beta[young]`. By default, all but the deviates of effects, whose
                names end in `_z`.
            probability: That of the interval, which has equal tails.

        Returns:
            A row for each parameter and derived quantity, with ArviZ's columns. The corner names the likelihood.

        Example:
            >>> beta = fit.summary(probability=0.95).loc["beta", "mean"]
        """
        return self._posterior.summary(parameters, probability=probability)

    def diagnose(self) -> Diagnosis:
        """Check the sampler alone: R-hat, bulk and tail ESS, divergences, tree depth and E-BFMI.

        Returns:
            A `Diagnosis`, with a remedy for each problem. `verdict` has it too, and goes on to check the model.

        Example:
            >>> fit.diagnose().ok
            True
        """
        return self._posterior.diagnose()

    def verdict(self) -> Verdict:
        """Whether the fit can be relied on: the sampler worked, and the model suits both the counts and the priors.

        The counts are judged by their predictions one step ahead, and against whole simulated epidemics.

        Returns:
            A `Verdict`, which prints as prose and names any count that is wildly unlike its prediction.

        Example:
            >>> verdict = fit.verdict()
            >>> verdict.status
            'passes'
            >>> again = model.fit(counts, leave_out=verdict.outliers)  # doctest: +SKIP
        """
        from lawpal_stan._views.results import verdict

        return verdict(self._posterior)

    @older_keyword("draws", means="samples")
    def predict(self, samples: int | None = None, seed: int | None = None) -> xr.Dataset:
        """Counts from the stochastic model, run from its start with posterior draws.

        Args:
            samples: How many; by default 1,000, unless the model is very large.
            seed: By default, the fit's own.

        Returns:
            A Dataset with each stream on (sample, time), and on stratum too if it has strata.

        Example:
            >>> totals = fit.predict(200)["cases"].sum("time")
        """
        return self._posterior.predict(samples, seed)

    def filter(self) -> xr.Dataset:
        """The hidden epidemic as it could be known at the time.

        The parameters have seen all the counts. But given them, a period's state rests on the counts up to that
        period. `smooth` uses the later ones too.

        Returns:
            A Dataset with the `compartments`, the `flows`, the `reporting`, and each effect and define that changes
            with time. Each is on (statistic, time, …), where the statistics are "mean", "sd" and quantiles such as
            "5%". They combine the filter's variance with the uncertainty of the parameters.

        Example:
            >>> infectious = fit.filter()["compartments"].sel(compartment="I", statistic="50%")
        """
        return self._posterior.hidden(smooth=False).copy(deep=True)

    def smooth(self) -> xr.Dataset:
        """The hidden epidemic given all the counts, so that last March is seen in the light of April.

        The smoother needs the covariance of the hidden state, so it runs the "moments" filter whatever the fit's
        likelihood. The `reporting` of a single count is not smoothed.

        Returns:
            A Dataset like that of `filter`.

        Example:
            >>> infections = fit.smooth()["flows"].isel(flow=0).sel(statistic=["5%", "50%", "95%"])
        """
        return self._posterior.hidden(smooth=True).copy(deep=True)

    def roughness(self) -> pd.DataFrame:
        """Whether predicted counts jump about as much as the observed ones do.

        Roughness is the distance of counts from the mean of their two neighbours, as a share of their size. Predicted
        epidemics that die out are left aside.

        Returns:
            A row for each stream. `p_value` is the share of predictions that are rougher than the data: near 0 the
            model is too smooth, and near 1 too rough.

        Example:
            >>> fit.roughness().loc["cases", "verdict"]
            'like the data'
        """
        return self._posterior.roughness()

    def one_step_calibration(self) -> OneStepCalibration:
        """Where each count fell in its prediction from the counts before it (PIT).

        Returns:
            A result with `.pit`, `.table`, `.ok` and `.plot()`.

        Example:
            >>> table = fit.one_step_calibration().table
        """
        from lawpal_stan._views.results import one_step_calibration

        return one_step_calibration(self._posterior)

    def prior_sensitivity(self) -> PriorSensitivity:
        """Which estimates rest on the priors, by power scaling.

        Returns:
            A result with `.table`, `.ok` and `.plot()`.

        Example:
            >>> table = fit.prior_sensitivity().table
        """
        from lawpal_stan._views.results import prior_sensitivity

        return prior_sensitivity(self._posterior)

    def audit(
        self, *, draws: int | None = None, particles: int | None = None, seed: int | None = None, progress: bool = True
    ) -> Audit:
        """Measure how far the approximate likelihood is from the exact one, with a particle filter.

        Args:
            draws: How many of the draws to run it at. By default 800, or as few as 200 where a run is costly.
            particles: By default, enough for the noise of one run to be 0.35 if that is cheap, and else 0.75.
            seed: By default, this fit's.
            progress: Whether to show progress.

        Returns:
            A grade with its reasons and, where they can be trusted, the exact posterior's means and deviations.

        Example:
            >>> audit = fit.audit(draws=200, progress=False)
            >>> corrected = audit.shifts["exact_mean"] if audit.reliable else None
        """
        from lawpal_stan._views.results import audit

        return audit(self._posterior, draws=draws, particles=particles, seed=seed, progress=progress)

    def update(
        self, data: Any, *, refit: bool = False, leave_out: Any = (), seed: int | None = None, progress: bool = True
    ) -> Fit[ModelT]:
        """Take in later or revised counts without sampling again, and warn if that is no longer good enough.

        The filter runs over the new counts for each draw, and the draws are resampled by how well they explain them.
        So the hidden state, and any forecast, is fully up to date. The parameters can only move among the old draws.

        Args:
            data: The whole series as it now stands, or only its last part, which then replaces or follows the fit's.
            refit: If a refit is due, make it, by this fit's method and with as many chains and draws.
            leave_out: As for `Model.fit`. Counts that this fit left out return with `data`, unless named again.
            seed: By default, this fit's.
            progress: Whether to say how it went. A bad verdict is a warning in any case.

        Returns:
            A new fit, whose `refit_due` says whether too few draws still explain the counts. This one is unchanged.

        Example:
            >>> forecast = fit.update(this_weeks_counts, refit=True).forecast(4)  # doctest: +SKIP
        """
        from lawpal_stan._forecast.update import update
        from lawpal_stan._posterior.checks.verdict import announce

        updated = Fit(
            self.model, update(self._posterior, data, refit=refit, leave_out=leave_out, seed=seed, progress=progress)
        )
        announce(updated.diagnose, quiet=not progress)
        return updated

    @property
    def refit_due(self) -> bool:
        """Whether `update` has moved the posterior so far that the model should be fitted again."""
        return bool(self.idata.attrs.get("refit_due"))

    def forecast(
        self, periods: int, *, samples: int | None = None, seed: int | None = None, covariates: Any = None
    ) -> xr.Dataset:
        """Simulate on from the last count. `lp.forecasts` plots the result and sums it up.

        Args:
            periods: How many of the data's own periods.
            samples: The number of paths: 2,000, or fewer for a very large model.
            seed: By default the fit's, so that a saved fit always gives the same forecast.
            covariates: Their later values, which overrule any rows of the data after the last count: a dict with a
                number, or one for each period; or a Series or DataFrame with dates.

        Returns:
            A Dataset with each stream, the hidden `compartments`, `flows` and `reporting`, and any filtered effects,
                on (sample, time). The past is in `observed_<stream>`, `filtered_compartments` and `filtered_flows`.

        Example:
            >>> fit.forecast(14, samples=500)["cases"].shape
            (500, 14)
        """
        from lawpal_stan._forecast.forecast import forecast

        return forecast(self._posterior, periods, samples=samples, seed=seed, covariates=covariates)

    def scenario(
        self,
        changes: Mapping[str, Any],
        *,
        start: Any = None,
        end: Any = None,
        periods: int = 0,
        samples: int | None = None,
        seed: int | None = None,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Paired paths with and without changes to the model, which share their parameters, state and random numbers.

        Args:
            changes: From a parameter, define or covariate to a number or an expression; or to a list or dict of those
                by stratum. In an expression, every name stands for its value without the changes.
            start: The first day of the changes, or without dates the period. By default, just after the data.
            end: Their last day. By default they never end.
            periods: How far to run past the data. The default, 0, suits a change in the past.
            samples: The number of pairs; 1,000 by default.
            seed: By default, the fit's.
            covariates: As for `forecast`.

        Returns:
            A forecast with one more dimension, `arm`, for `lp.forecasts.difference` and `plot`.

        Example:
            >>> distancing = fit.scenario({"beta": "0.7 * beta"}, periods=14, samples=200)
            >>> table = lp.forecasts.difference(distancing)
        """
        from lawpal_stan._forecast.scenarios import scenario

        return scenario(
            self._posterior,
            changes,
            start=start,
            end=end,
            periods=periods,
            samples=samples,
            seed=seed,
            covariates=covariates,
        )

    @older_keyword("draws", means="samples")
    def reproduction(self, samples: int | None = None, *, smooth: bool = False) -> xr.Dataset:
        """The reproduction numbers, from the next-generation matrix, and the size of the epidemic.

        Args:
            samples: How many; by default 1,000, unless the model is very large.
            smooth: Whether each period rests on all the counts, as in `smooth`, or on those up to it, as in `filter`.

        Returns:
            A Dataset along `sample`, with `R0` at the rates of the first day, `Rt` as each period starts,
            `total_infections` and `attack_rate`. A seasonal model also has `R0_yearly_mean`. With strata there are
            `stratum_infections` and `stratum_attack_rate`, and in a panel `stratum_Rt`. Each period's draws of Rₜ have
            the right spread, but one draw is no path through time.

        Example:
            >>> rt = fit.reproduction(smooth=True)["Rt"].quantile([0.05, 0.5, 0.95], "sample")
        """
        return self._posterior.reproduction(samples, smooth=smooth)

    def to_arviz(self) -> xr.DataTree:
        """`idata` as ArviZ's predictive checks want it: only the counts that exist, as integers, and no covariates.

        Returns:
            A DataTree, in which a stream with gaps lies along a dimension `<stream>_observed`.

        Example:
            >>> import arviz_plots
            >>> plot = arviz_plots.plot_ppc_rootogram(fit.to_arviz())
        """
        return without_gaps(self._posterior.problem, self.idata)

    def plot_one_step(self, streams: Names = None, *, strata: Names = None, log: bool = False) -> Figure:
        """Each count against the 50% and 90% intervals of its prediction from the counts before it.

        Args:
            streams: Which to draw; by default, all.
            strata: Which to draw; by default all or, if there are too many, the largest.
            log: Whether the vertical axis is logarithmic.

        Returns:
            A Matplotlib figure, in which outliers are ringed.

        Example:
            >>> figure = fit.plot_one_step(log=True)
        """
        from lawpal_stan._views.plots import fits

        return fits.one_step(self._posterior, streams, strata, log)

    def plot_residuals(self, streams: Names = None, *, strata: Names = None) -> Figure:
        """The quantile residuals of the one-step predictions, which are standard normal under a true model.

        Args:
            streams: Which to draw; by default, all.
            strata: Which to draw; by default all, and as one image if there are many.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_residuals()
        """
        from lawpal_stan._views.plots import fits

        return fits.scores(self._posterior, streams, strata)

    def plot_bands(
        self, streams: Names = None, *, strata: Names = None, log: bool = False, prior: bool = False
    ) -> Figure:
        """The counts against the 50% and 90% intervals of `predict`.

        Args:
            streams: Which to draw; by default, all.
            strata: Which to draw; by default all or, if there are too many, the largest.
            log: Whether the vertical axis is logarithmic.
            prior: Whether to predict from the priors instead.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_bands("cases", prior=True, log=True)
        """
        from lawpal_stan._views.plots import fits

        return fits.bands({"": self._posterior}, streams, strata, log, prior)

    @older_keyword("paths", means="samples")
    def plot_spaghetti(
        self, streams: Names = None, *, strata: Names = None, log: bool = False, samples: int = 30
    ) -> Figure:
        """The counts among single predicted paths, which should look like them. `roughness` puts a number on that.

        Args:
            streams: Which to draw; by default, all.
            strata: Which to draw; by default all or, if there are too many, the largest.
            log: Whether the vertical axis is logarithmic.
            samples: How many paths to draw.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_spaghetti(samples=10)
        """
        from lawpal_stan._views.plots import fits

        return fits.spaghetti({"": self._posterior}, streams, strata, log, samples)

    def plot_compartments(self, compartments: Names = None, *, strata: Names = None, smooth: bool = False) -> Figure:
        """The size of each compartment through time.

        Args:
            compartments: Which to draw; by default, all.
            strata: Which to draw; by default all or, if there are too many, the largest.
            smooth: Whether each period rests on all the counts, as in `smooth`, or on those up to it, as in `filter`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_compartments("I", smooth=True)
        """
        from lawpal_stan._views.plots import fits

        return fits.compartments(self._posterior, compartments, strata, smooth)

    def plot_reporting(self, streams: Names = None, *, strata: Names = None) -> Figure:
        """The share of events that were reported, in each period with a count, from `filter`.

        Args:
            streams: Which to draw; by default, all that count events or people.
            strata: Which to draw; by default all or, if there are too many, the largest.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_reporting()
        """
        from lawpal_stan._views.plots import fits

        return fits.reporting(self._posterior, streams, strata)

    def plot_paths(self, names: Names = None, *, strata: Names = None, smooth: bool = False) -> Figure:
        """The effects and defines that change with time, such as a transmission rate.

        Args:
            names: Which to draw; by default, all.
            strata: Which to draw; by default all or, if there are too many, the largest.
            smooth: Whether each period rests on all the counts, as in `smooth`, or on those up to it, as in `filter`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_paths("beta_t", smooth=True)  # doctest: +SKIP
        """
        from lawpal_stan._views.plots import fits

        return fits.paths(self._posterior, names, strata, smooth)

    def plot_prior_posterior(self, parameters: Names = None) -> Figure:
        """Each parameter's posterior against its prior.

        Args:
            parameters: Which to draw; by default, up to 40.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_prior_posterior(["beta", "gamma"])
        """
        from lawpal_stan._views.plots import fits

        return fits.prior_posterior(self._posterior, parameters)

    def plot_trace(self, parameters: Names = None) -> Figure:
        """Each chain's draws in turn, with a mark under any that diverged.

        Args:
            parameters: Which to draw; by default, the 12 that are slowest to mix.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_trace()
        """
        from lawpal_stan._views.plots import fits

        return fits.trace(self._posterior, parameters)

    def plot_rank(self, parameters: Names = None) -> Figure:
        """ArviZ's rank plot, which shows any chain that keeps apart from the others.

        Args:
            parameters: Which to draw; by default, the 12 that are slowest to mix.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_rank("beta")
        """
        from lawpal_stan._views.plots import fits

        return fits.rank(self._posterior, parameters)

    def plot_pairs(self, parameters: Names = None) -> Figure:
        """The draws of each parameter against those of each other, with any divergent ones marked.

        Args:
            parameters: From 2 to 10; by default, the 4 that are most correlated.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_pairs(["beta", "gamma"])
        """
        from lawpal_stan._views.plots import fits

        return fits.pairs(self._posterior, parameters)

    def plot_energy(self) -> Figure:
        """For a fit by NUTS: each chain's E-BFMI, and the spread of the energy beside that of its changes.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_energy()
        """
        from lawpal_stan._views.plots import fits

        return fits.energy(self._posterior)

    @older_keyword("draws", means="samples")
    def plot_reproduction(self, samples: int | None = None, *, strata: Names = None, smooth: bool = False) -> Figure:
        """Rₜ through time.

        Args:
            samples: As for `reproduction`.
            strata: For a panel, which units to draw; by default all or, if there are too many, the largest.
            smooth: Whether each period rests on all the counts, as in `smooth`, or on those up to it, as in `filter`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot_reproduction(smooth=True)
        """
        from lawpal_stan._views.plots import fits

        return fits.reproduction(self._posterior, self.reproduction(samples, smooth=smooth), strata)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, audit: bool | Audit = False) -> None:
        """Write one HTML file that needs no network, with the verdict, the estimates and the smoothed epidemic.

        Args:
            path: The file to write.
            title: By default, the model's.
            audit: The result of `audit()` to include, or True to run one.

        Example:
            >>> fit.report("report.html", title="Influenza in our school")
        """
        from lawpal_stan._views.report import write_report

        write_report(self._posterior, path, title, audit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `load`. If that fails, an earlier file of that name stays whole.

        Args:
            path: The file to write.

        Example:
            >>> fit.save("fit.nc")
        """
        storage.save(self._posterior, path)
