"""`Model`: where a user starts."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lawpal_stan._base.files import atomic_path
from lawpal_stan._base.seeds import checked_seed, generator, repeatable_seed
from lawpal_stan._base.spellings import KnownNames, older_keyword, params_may_come_first
from lawpal_stan._description import files
from lawpal_stan._description.lint import lint
from lawpal_stan._description.parts import Description
from lawpal_stan._description.units import with_table_written_out
from lawpal_stan._problem.files import read_file, read_vintages
from lawpal_stan._problem.params import read_params
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._stan.programs.program import write_program
from lawpal_stan.errors import LawpalWarning

if TYPE_CHECKING:
    import xarray as xr

    from lawpal_stan._data import Vintages
    from lawpal_stan._fit import Fit
    from lawpal_stan._inference.maximum import Maximum

# Numba, Stan and ArviZ take seconds to import, so each method imports what it needs.


def _known_names(model: Model) -> KnownNames:
    """Return the keys by which a dict of this model's parameters can be told from a dict of its data."""
    description = model._description
    return KnownNames(
        params={*description.parameters, *description.pooled, "contact"},
        data={*model.streams, *model.streams.values(), *model.covariates},
    )


class Model:
    """A stochastic compartmental model, its streams of counts, and its priors. It cannot be changed; see `replace`.

    In every method, `params` is a dict from each estimated parameter's name to its value, within its prior's range; it
    may also override a fixed one. `data` is what `read` gives, or a list, an array, a Series, a DataFrame, a dict of
    them by stream, or one simulated replicate. NaN is a missing count.

    Args:
        **keys: Those of a model file. The first three are needed.

    Keyword Args:
        population (int | list | dict): The number of people, or one for each stratum.
        flows (dict): From `"S -> I"` to its rate, for each person in the source, per day.
        observe (dict): For each stream, what it counts and how: `flow` or `compartment`, `reporting`, and so on.
        initial (dict): The expected size of compartments at the start. The first flow's source has everyone else.
        parameters (dict): For each, a prior as Stan writes it, or a number that fixes it.
        define (dict): Names for expressions.
        effects (dict): Random paths through time: walks, splines, noise and superspreading.
        covariates (list | dict): Columns of the data that expressions use.
        calendar (dict): Named sets of days, such as school terms.
        strata (dict): The `names` of groups that each run the model, and their `contact` matrix.
        moves (dict): Ageing and travel between strata.
        stages (dict): The number of Erlang stages of a compartment.
        reservoirs (list): Compartments that are amounts, and not people.
        infections (list): The flows that are new infections, where the rates leave a doubt.
        step (float): The length of a step in days; 1 by default.
        lead_in (float): The days that the model runs before the data.
        start (date | str): In place of `lead_in`, the date on which it starts.
        likelihood (str): "moments", the default; or "bounded", "published" or "pal".
        covariance (str): "full", the default; or "within_strata", which is cheaper for many coupled strata.
        title (str): For plots and reports.
        format (int): The version of the file format, which `to_file` writes.

    Example:
        >>> model = lp.Model(
        ...     population=50_000,
        ...     flows={"S -> I": "beta * I / N", "I -> R": 0.2},
        ...     initial={"I": 20},
        ...     observe={"cases": {"flow": "S -> I", "reporting": 0.5}},
        ...     parameters={"beta": "lognormal(log(0.4), 0.5)"},
        ... )
        >>> model.compartments
        ('S', 'I', 'R')
    """

    __slots__ = ("_specification",)

    def __init__(self, /, **keys: Any) -> None:
        self._specification = Specification(with_table_written_out(keys))
        for message in lint(self._description):
            warnings.warn(message, LawpalWarning, 2)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], /, **keys: Any) -> Model:
        """Read a model file.

        Args:
            path: The TOML file.
            **keys: Keys that complete or change it, as in `replace`.

        Returns:
            The model.

        Example:
            >>> model.to_file("model.toml")
            >>> town = lp.Model.from_file("model.toml", population=8_000)
        """
        written = files.from_file(path)
        return cls(**files.changed(written, keys) if keys else written)

    @classmethod
    def from_toml(cls, text: str) -> Model:
        """Read the text of a model file.

        Args:
            text: TOML.

        Returns:
            The model.

        Example:
            >>> lp.Model.from_toml(model.to_toml()) == model
            True
        """
        return cls(**files.from_toml(text))

    def to_dict(self) -> dict[str, Any]:
        """The model's keys.

        Returns:
            A copy, which `Model` takes as keywords.

        Example:
            >>> model.to_dict()["population"]
            50000
        """
        return copy.deepcopy(self._specification.keys)

    def to_toml(self) -> str:
        """The model as a file would have it.

        Returns:
            TOML, in which the values of any table of strata are written out.

        Example:
            >>> text = lp.models.seir_drift(80_000).to_toml()
        """
        return self._specification.to_toml()

    def to_file(self, path: str | os.PathLike[str]) -> None:
        """Write a model file.

        Args:
            path: The TOML file to write.

        Example:
            >>> lp.models.seir_drift(80_000).to_file("mine.toml")
        """
        with atomic_path(path) as temporary:
            temporary.write_text(self.to_toml(), encoding="utf-8")

    def replace(self, /, **keys: Any) -> Model:
        """Change a copy of the model.

        Args:
            **keys: Each replaces a whole key, or removes it if None. Only `parameters` and `define` change entry by
                entry. Parameters that are no longer used are dropped.

        Returns:
            The changed model.

        Example:
            >>> model.replace(parameters={"gamma": 0.2, "i0": 20}).parameters
            ('beta', 'mu', 'sigma')
        """
        return Model(**files.changed(self._specification.keys, keys))

    @property
    def title(self) -> str:
        """The model's `title`, or an empty text."""
        return self._description.title

    @property
    def likelihood(self) -> str:
        """The likelihood in effect: "moments", "bounded", "published" or "pal"."""
        return self._description.likelihood

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the estimated parameters."""
        return tuple(parameter.name for parameter in self._description.estimated)

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments."""
        return self._description.compartments

    @property
    def streams(self) -> dict[str, str]:
        """Each stream's name, and the column of the data that it reads."""
        return {stream.name: stream.column for stream in self._description.streams}

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of the data that expressions use."""
        return self._description.covariates

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if there are any."""
        return self._description.strata.names if self._description.strata else ()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self._specification.keys == other._specification.keys
            and list(self._specification.keys["flows"]) == list(other._specification.keys["flows"])
        )

    def __hash__(self) -> int:
        return hash(self.compartments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_toml, (self.to_toml(),)

    def __repr__(self) -> str:
        flows = ", ".join(flow.name for flow in self._description.flows)
        return f"<Model {flows}; counts {', '.join(self.streams)}; {self.likelihood} likelihood>"

    def read(self, path: Any, *, covariates_from: Any = None, **options: Any) -> xr.Dataset:
        """Read this model's streams and covariates from a file, as the `lawpal` command does.

        The model says which columns to look for, and which of them hold signals, positives or numbers tested.

        Args:
            path: A file or a DataFrame, in any form that `read_counts` takes.
            covariates_from: Covariates that the file lacks: a DataFrame such as `read_covariates` gives, or a dict
                with a table for each.
            **options: Those of `read_counts`. In a long table, `by` names the column of strata.

        Returns:
            The checked data, which every method takes. Each stream has a variable, and a coordinate `<stream>_days`
            that gives the days that each count covers. `attrs["notes"]` says how the file was understood.

        Example:
            >>> model = lp.models.sir(1000)
            >>> model.read({"day": [1, 2, 3], "cases": [2, 5, 3]})["cases"].values.tolist()
            [2.0, 5.0, 3.0]
        """
        return read_file(self._description, path, covariates_from, options)

    def read_vintages(self, path: Any, *, covariates_from: Any = None, **options: Any) -> Vintages:
        """As `read`, for a table with a column `as_of` that is to be seen as it stood on many dates.

        Args:
            path: A file or a DataFrame.
            covariates_from: As for `read`.
            **options: Those of `read_counts`, except `as_of`.

        Returns:
            Vintages whose `at` gives what `read` would.

        Example:
            >>> fit = model.fit(model.read_vintages("vintages.csv").at("2024-12-04"))  # doctest: +SKIP
        """
        return read_vintages(self._description, path, covariates_from, options)

    def stan_code(self) -> str:
        """A plain Stan program for the posterior, in the model's own names, to read or to edit.

        Returns:
            The program. It includes files from `stan_include_path()`, and takes `stan_data`.

        Example:
            >>> "#include lawpal.stan" in model.stan_code()
            True
        """
        return write_program(self._description).code

    def stan_data(self, data: Any) -> dict[str, Any]:
        """The data for `stan_code`.

        Args:
            data: The counts.

        Returns:
            A dict of types that JSON can hold.

        Example:
            >>> stan_data = model.stan_data(counts)
        """
        return write_program(self._description).data(self._problem(data))

    def log_likelihood(self, data: Any, params: Mapping[str, Any]) -> float:
        """The log of the model's approximate likelihood, with every constant.

        Args:
            data: The counts.
            params: A value for each estimated parameter.

        Returns:
            The log-likelihood. If it is −∞, a warning names the count that is impossible, or the flow and day at fault.

        Example:
            >>> model.log_likelihood(counts, params) > model.log_likelihood(counts, params | {"beta": 0.1})
            True
        """
        from lawpal_stan._inference.evaluation import log_likelihood

        return log_likelihood(self._problem(data), params)

    def filter(self, data: Any, params: Mapping[str, Any]) -> xr.Dataset:
        """What the counts up to each period say about it.

        Args:
            data: The counts.
            params: A value for each estimated parameter.

        Returns:
            A Dataset with the `compartments` at the end of each period, the `flows` during it, and the effects and
                defines that change with time. For each stream it has the `reporting_mean`, the `observed` count, its
                `log_likelihood` given the earlier ones, and the events that were `predicted` before it was seen,
                reported or not. Standard deviations end in `_sd`. Where streams differ in their windows, time is the
                coarsest grid that fits them all, and a count stands in the last period of its window.

        Example:
            >>> infectious = model.filter(counts, params)["compartments"].sel(compartment="I")
        """
        from lawpal_stan._inference.evaluation import hidden_state

        return hidden_state(self._problem(data), params, smooth=False)

    def smooth(self, data: Any, params: Mapping[str, Any]) -> xr.Dataset:
        """What all the counts, earlier and later, say about each period.

        The smoother needs the covariance of the hidden state, so it uses the "moments" likelihood whatever the model's.

        Args:
            data: The counts, as for `fit`.
            params: A value for each estimated parameter.

        Returns:
            A Dataset like that of `filter`. Its compartments, flows, effects and the defines that use them are
            smoothed. What belongs to a single count, such as its `log_likelihood` and its reporting, is the filter's.

        Example:
            >>> smoothed = model.smooth(counts, params)
            >>> infectious = smoothed["compartments"].sel(compartment="I")
        """
        from lawpal_stan._inference.evaluation import hidden_state

        return hidden_state(self._problem(data), params, smooth=True)

    @older_keyword("replicates", means="samples")
    def simulate(
        self,
        params: Mapping[str, Any],
        periods: int,
        samples: int = 1,
        seed: int | None = None,
        *,
        period_days: int | str | None = None,
        start: Any = None,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Epidemics drawn exactly from the stochastic model.

        Args:
            params: A value for each estimated parameter. Deviates of effects that it leaves out are drawn afresh for
                each replicate.
            periods: How many to simulate.
            samples: How many epidemics.
            seed: The same seed gives the same epidemics.
            period_days: The length of a period in days, or "month".
            start: The date of the first period.
            covariates: Any that the model uses, and the number tested for a sample.

        Returns:
            A Dataset with each stream on (replicate, time), the hidden `compartments` and `flows`, and the `reporting`
                that was drawn. One replicate serves as data, and keeps its windows and covariates; a list or a Series
                made from it does not.

        Example:
            >>> epidemics = model.simulate(params, 12, samples=100, seed=1, period_days=7, start="2024-01-08")
            >>> epidemics["cases"].shape
            (100, 12)
        """
        from lawpal_stan._inference.evaluation import simulated

        problem = self._specification.problem_without_counts(periods, period_days, start, covariates)
        return simulated(problem, params, samples, generator(seed))

    def particle_log_likelihood(
        self, data: Any, params: Mapping[str, Any], particles: int = 1000, seed: int | None = None
    ) -> float:
        """The exact log-likelihood, as a particle filter estimates it.

        Args:
            data: The counts.
            params: A value for each estimated parameter.
            particles: More give less noise.
            seed: The same seed gives the same estimate.

        Returns:
            The log of an unbiased estimate. It is −∞, with a warning that names the period, if all particles die.

        Example:
            >>> exact = model.particle_log_likelihood(counts, params, seed=1)
            >>> abs(exact - model.log_likelihood(counts, params)) < 1
            True
        """
        from lawpal_stan._simulation.particle import particle_log_likelihood

        problem = self._problem(data)
        return particle_log_likelihood(problem, read_params(problem, params), particles, generator(seed))

    @params_may_come_first(_known_names)
    def reproduction_number(
        self, data: Any = None, params: Mapping[str, Any] | None = None, *, over: str | None = None
    ) -> float:
        """R₀ of the discrete-time model, from its next-generation matrix.

        Args:
            data: Gives the dates and covariates. If the model needs none, give `params` alone.
            params: A value for each estimated parameter. Filtered effects are at their centres.
            over: For a seasonal model: "first_day", for the rates of the model's first step, or "year", for the mean
                over its first year. By default it is the first, with a warning that gives both.

        Returns:
            R₀. Where nothing couples the strata, that of the stratum in which it is highest.

        Example:
            >>> import lawpal_stan as lp
            >>> params = {"beta": 0.5, "gamma": 0.2, "i0": 5, "mu": 0.5, "sigma": 0.1}
            >>> round(lp.models.sir(1000).reproduction_number(params), 2)
            2.76
        """
        from lawpal_stan._inference.evaluation import reproduction_number

        problem = self._specification.problem_without_counts() if data is None else self._problem(data)
        return reproduction_number(problem, {} if params is None else params, over)

    def maximize(self, data: Any, *, starts: int = 16, seed: int | None = None) -> Maximum:
        """The maximum of the approximate likelihood. The priors give only the bounds, and where to start looking.

        One series of cases seldom determines every rate, so fix what other studies have found, or use `fit`. Sampled
        effects, weekdays and pooled parameters keep the density of their deviates as a penalty. The maximum is then no
        basis for AIC or a likelihood-ratio test, and their standard deviations are held at their priors' medians.

        Args:
            data: The counts.
            starts: How many searches to make. They start from among 25 times as many draws from the priors.
            seed: For those draws. Without one it is 0, so that the search always gives the same result.

        Returns:
            The estimates and their standard errors. Its `problems` are also issued as a warning: a maximum on a bound
                or a ridge, a rival peak, a search that stopped short, or a parameter that was held.

        Example:
            >>> top = model.replace(parameters={"gamma": 0.2, "i0": 20}).maximize(counts)
            >>> round(top.params["beta"], 1)
            0.5
        """
        from lawpal_stan._inference.maximum import maximize

        return maximize(self._problem_to_fit(data), starts, generator(repeatable_seed(seed)))

    def fit(
        self,
        data: Any,
        seed: int | None = None,
        *,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        engine: str = "auto",
        method: str = "nuts",
        native: bool = True,
        target_acceptance: float | None = None,
        particles: int | None = None,
        leave_out: Any = (),
        progress: bool = True,
    ) -> Fit[Model]:
        """Draw from the posterior, and give the verdict: as a warning, if it is bad.

        If `draws`, `warmup` and `target_acceptance` are all left out, a sampler that has not converged goes on for
        longer. NUTS then samples again at most twice, with smaller steps or twice the draws.

        Args:
            data: The counts.
            seed: On one machine and engine, the same seed gives the same draws, whatever the number of cores. Without
                one, a fresh seed is drawn and kept as `fit.seed`.
            chains: The number of chains.
            draws: For each chain. NUTS takes 1,000 by default, and each other method has its own default.
            warmup: The iterations that each chain spends adapting; 500 for NUTS.
            engine: What runs Stan: "cmdstan", "embedded", or "auto" for CmdStan where it is installed.
            method: "nuts"; "particle", for the exact posterior; "laplace", for a quick normal approximation at the
                mode; or "metropolis", the paper's random walk. After Ctrl-C, "particle" and "metropolis" return the
                draws so far.
            native: With False, CmdStan compiles the plain Stan program, and does not load the model's machine code.
            target_acceptance: Nearer to 1 gives NUTS smaller steps and fewer divergences; 0.95 by default.
            particles: For the method "particle", which otherwise chooses their number.
            leave_out: Counts to treat as missing: a date or a period's number, "2020-03-01:deaths[65+]", a list of
                those, or a verdict's `outliers`.
            progress: With False, there is no progress bar, and a good verdict is not printed.

        Returns:
            The fit.

        Example:
            >>> fit = model.fit(counts, seed=1)
            >>> fit.verdict().status
            'passes'
        """
        from lawpal_stan._fit import Fit
        from lawpal_stan._inference.methods import sample
        from lawpal_stan._inference.settings import Settings
        from lawpal_stan._posterior.checks.verdict import announce
        from lawpal_stan._posterior.tree import build_tree

        settings = Settings(
            checked_seed(seed), chains, draws, warmup, engine, native, target_acceptance, particles, progress
        )
        problem = self._specification.problem_to_fit(data, leave_out)
        fit = Fit(self, build_tree(problem, sample(method, problem, settings), settings.seed))
        announce(fit.verdict, fit.diagnose, quiet=not progress)
        return fit

    @property
    def _description(self) -> Description:
        return self._specification.description

    def _problem(self, data: Any) -> Problem:
        return self._specification.problem(data)

    def _problem_to_fit(self, data: Any) -> Problem:
        return self._specification.problem_to_fit(data)


def load(path: str | os.PathLike[str]) -> Fit[Model]:
    """Open a saved fit, from this release or an earlier one. Nothing in the file can run code.

    Args:
        path: The file that `Fit.save` wrote.

    Returns:
        The fit, with a warning if it has not converged.

    Example:
        >>> fit.save("fit.nc")
        >>> lp.load("fit.nc").model == model
        True
    """
    from lawpal_stan._fit import Fit
    from lawpal_stan._posterior import storage
    from lawpal_stan._posterior.checks.verdict import announce

    posterior = storage.load(path)
    announce(posterior.diagnose, quiet=True)
    return Fit(Model(**posterior.specification.keys), posterior.idata)
