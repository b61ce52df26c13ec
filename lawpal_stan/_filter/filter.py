"""The approximate likelihood, its gradient and the hidden state, for a batch of parameter values.

`symbols` are those of `Problem.symbols`. Where they give fixed parameters other values, those hold.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.lowering import lower
from lawpal_stan._description.system import System
from lawpal_stan._filter.kernel import Kernel, MachineCode
from lawpal_stan._filter.kernel.programs import Purpose, output_groups
from lawpal_stan._filter.linearization import Linearization
from lawpal_stan._filter.smoother import smooth as smoothed
from lawpal_stan._filter.states import States
from lawpal_stan._problem.problem import Problem

_AT_ONCE = 2**22  # numbers that a batch may write


class Record(NamedTuple):
    """What the filter knew as it went. The first axis of each array is the batch."""

    log_likelihood: Floats  # (period, stream, stratum); 0 where there is no count
    readings: Floats  # (period, stream, stratum, 4): the signal's predicted mean and variance; the mean and sd of q
    arguments: list[dict[str, Floats]]  # for each stream, those of its family on (period, stratum)
    outputs: Floats  # (period, compartments then flows, stratum, 2): the mean and variance
    effects: Floats  # the same, for the states that hold effects
    last: States


class Filter:
    """The model's own filter, or that of another `likelihood`.

    The likelihood needs only the states of `lower(model, likelihood)`. All else is about those of `system`, which by
    default has every compartment and a tally of each flow. Threads may share a filter.
    """

    def __init__(self, problem: Problem, likelihood: str | None = None, system: System | None = None) -> None:
        self.problem = problem
        self.likelihood = likelihood or problem.model.likelihood
        self._lean = lower(problem.model, self.likelihood)
        self.system = system or lower(problem.model, self.likelihood, for_output=True)
        self._kernels: dict[Purpose, Kernel] = {}

    def pointwise(self, symbols: Mapping[str, Any]) -> Floats:
        """(batch, period, stream, stratum): the log probability of each count given those before it, or 0."""
        return np.concatenate([self._terms(*run) for run in self._runs("terms", symbols)])

    def terms(self, theta: Floats) -> Floats:
        """`pointwise`, with the fixed parameters as the model gives them."""
        return self._terms(self._kernel("terms"), theta)

    def log_likelihood(self, theta: Floats) -> Floats:
        """(batch,), and never NaN."""
        kernel, size = self._kernel("terms"), max(_AT_ONCE // self.problem.observations.counts.size, 1)
        parts = (self._terms(kernel, theta[first : first + size]) for first in range(0, len(theta), size))
        return np.concatenate([terms.sum(axis=(1, 2, 3)) for terms in parts])

    def log_likelihood_and_gradient(self, theta: Floats) -> tuple[Floats, Floats]:
        """Where either cannot be computed, they are −∞ and zeros."""
        return _or_nothing(*self._kernel("gradient").value_and_gradient(theta))

    def log_posterior(self, unbounded: Floats) -> Floats:
        """The log density of the parameters on the unbounded scale, up to the evidence."""
        layout = self.problem.layout
        theta = layout.constrain(unbounded)
        return layout.log_prior(theta) + layout.log_jacobian(unbounded) + self.log_likelihood(theta)

    def log_posterior_and_gradient(self, unbounded: Floats) -> tuple[Floats, Floats]:
        """Where either cannot be computed, they are −∞ and zeros."""
        layout = self.problem.layout
        log_prior, of_prior = layout.unbounded_log_prior_and_gradient(unbounded)
        log_likelihood, by_theta = self._kernel("gradient").value_and_gradient(layout.constrain(unbounded))
        with np.errstate(all="ignore"):
            return _or_nothing(log_prior + log_likelihood, of_prior + by_theta * layout.constrain_derivative(unbounded))

    def machine_code(self) -> MachineCode:
        """The log-likelihood and its gradient, for another process to load. Raises `EngineError` if there is none."""
        return self._kernel("gradient").machine_code()

    def record(self, symbols: Mapping[str, Any], *, smooth: bool = False) -> Record:
        """With `smooth`, the `outputs` and `effects` rest on all the counts, not only on those up to their period."""
        runs = list(self._runs("record", symbols))
        partition, results = runs[0][0].partition, [kernel.outputs(theta) for kernel, theta in runs]
        found = {name: np.concatenate([each[name] for each in results]) for name in results[0]}
        predictions, totals = (np.moveaxis(partition.join(found[name]), 3, -1) for name in ("predictions", "outputs"))
        predictions[:, ~self._scored] = np.nan
        arguments = [
            {name: predictions[:, :, number, :, 4 + at] for at, name in enumerate(stream.arguments)}
            for number, stream in enumerate(self.system.streams)
        ]
        if smooth:
            groups = output_groups(self.system)
            totals = np.concatenate([states.totals(groups) for states in self._states(symbols, smooth=True)])
        outputs, effects = np.split(totals, [len(self.problem.model.compartments) + len(self.problem.model.flows)], 2)
        last = States(*(part[:, 0] for part in States.unpacked(found, len(self.system.states), partition)))
        return Record(
            _never_nan(partition.join(found["log_p"])), predictions[..., :4], arguments, outputs, effects, last
        )

    def states(self, symbols: Mapping[str, Any], *, smooth: bool = False) -> States:
        """On (batch, period, …), as each period ends: given the counts so far or, with `smooth`, given all of them."""
        return States(*map(np.concatenate, zip(*self._states(symbols, smooth), strict=True)))

    def linearize(self, symbols: Mapping[str, Any]) -> Linearization:
        """For `moments`, and one value of each fixed parameter."""
        ((kernel, theta),) = self._runs("history", symbols)
        return Linearization(kernel, theta, symbols)

    def _states(self, symbols: Mapping[str, Any], smooth: bool) -> Iterator[States]:
        if smooth and self.likelihood != "moments":  # Later counts reach a state only through its covariance.
            yield from Filter(self.problem, "moments")._states(symbols, smooth)
            return
        overridden = any(len(value) > 1 for value in self._overrides(symbols).values())
        size = 1 if overridden else max(_AT_ONCE // self._kernel("history").out_size, 1)
        for first in range(0, max(map(len, symbols.values())), size):
            linear = self.linearize(_members(symbols, slice(first, first + size)))
            yield smoothed(linear) if smooth else linear.filtered

    @property
    def _scored(self) -> Any:
        """(period, stream, stratum): where a window closes."""
        summed = np.array([stream.summed for stream in self.system.streams])[:, None]
        return (self.problem.timeline.spans[..., None] > 0) & ~(summed & (np.arange(self.problem.model.n_strata) > 0))

    def _terms(self, kernel: Kernel, theta: Floats) -> Floats:
        return _never_nan(kernel.partition.join(kernel.outputs(theta)["log_p"]))

    def _kernel(self, purpose: Purpose, overrides: Mapping[str, Floats] | None = None) -> Kernel:
        system = self._lean if purpose in ("terms", "gradient") else self.system
        if overrides:
            return Kernel(self.problem, system, purpose, overrides)
        if purpose not in self._kernels:
            self._kernels[purpose] = Kernel(self.problem, system, purpose)
        return self._kernels[purpose]

    def _overrides(self, symbols: Mapping[str, Any]) -> dict[str, Floats]:
        known = self.problem.known
        return {
            name: value
            for name, value in symbols.items()
            if name in known and value is not known[name] and not np.array_equal(value, known[name])
        }

    def _runs(self, purpose: Purpose, symbols: Mapping[str, Any]) -> Iterator[tuple[Kernel, Floats]]:
        """The batch, in parts that share their fixed parameters."""
        batch, overrides = max(map(len, symbols.values())), self._overrides(symbols)
        theta = np.empty((batch, self.problem.layout.size))
        for name, entries in self.problem.layout.slices.items():
            theta[:, entries] = symbols[name].reshape(len(symbols[name]), -1)
        alike = all((value == value[:1]).all() for value in overrides.values())
        for members in [slice(None)] if alike else [slice(member, member + 1) for member in range(batch)]:
            yield self._kernel(purpose, _members(overrides, members)), theta[members]


def _members(symbols: Mapping[str, Any], members: slice) -> dict[str, Any]:
    return {name: value if len(value) == 1 else value[members] for name, value in symbols.items()}


def _never_nan(log_p: Floats) -> Floats:
    return np.where(log_p < np.inf, log_p, -np.inf)


def _or_nothing(values: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    return np.where(finite, values, -np.inf), np.where(finite[:, None], gradients, 0)
