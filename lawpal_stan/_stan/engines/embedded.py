"""The embedded engine: stanli, which interprets a Stan program inside this process and runs chains on threads."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import version
from types import FunctionType
from typing import Any

import numpy as np
import stanli

from lawpal_stan._base.environment import stan_include_path
from lawpal_stan._stan.engines.interface import (
    IterationCounter,
    NutsSettings,
    Samples,
    Values,
    sampler_stats,
    seconds_per_repeat,
    to_json,
)
from lawpal_stan._stan.engines.program import Program
from lawpal_stan.errors import EngineError, option

# Python's warning filters, which building a model changes for a moment, are shared between threads.
_BUILDING = threading.Lock()


class Embedded:
    """The `Engine` that interprets programs with stanli, and so needs no C++ compiler."""

    name = "embedded"
    version = version("stanli")

    def prepare(self, program: Program) -> "Interpreted":
        if program.header:
            raise EngineError(f"The embedded engine cannot compile C++; this needs {option('engine', 'cmdstan')}.")
        return Interpreted(_translate(program.code, tuple(program.included_files().items())))


def log_density(program: Program, data: Values) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Return a function from the unconstrained parameters to the log density, Jacobian included, and its gradient.

    Where Stan rejects the point, the value is −∞ and the gradient is NaN. Call each such function from one thread only.
    """
    model = Embedded().prepare(program).bind(data)

    def evaluate(unconstrained: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return model.log_prob_grad(unconstrained)
        except RuntimeError:
            return -np.inf, np.full(model.n_unconstrained, np.nan)

    return evaluate


class Interpreted:
    """A Stan program in the form that stanli interprets, which is a `Runnable`."""

    def __init__(self, translation: str) -> None:
        self._translation = translation

    def bind(self, data: Values) -> stanli.Model:
        """Return stanli's model of this program with these data."""
        with _reported("Stan could not set up the program with these data"), _BUILDING, warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Notes on its own speed, which a user cannot act on.
            return stanli.Model(mir=self._translation, data=to_json(data))

    def sample(
        self,
        data: Values,
        settings: NutsSettings,
        inits: Sequence[Values] | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> Samples:
        settings.check_inits(inits)
        model = self.bind(data)
        with _reported("Stan could not sample"):
            fit = _sampler_reporting_to(IterationCounter(advance))(
                model,
                chains=settings.chains,
                warmup=settings.warmup,
                samples=settings.draws,
                seed=settings.stan_seed,
                delta=settings.target_acceptance,
                max_depth=settings.max_depth,
                metric=f"{settings.metric}_e",
                step_size=settings.step_size,
                adapt_engaged=settings.warmup > 0,
                inits=None if inits is None else [model.unconstrain(to_json(init)) for init in inits],
                parallel_chains=settings.parallel_chains,
                refresh=1 if advance else 0,
            )
        stats = sampler_stats(lambda name: fit[name].reshape(settings.chains, settings.draws), settings.max_depth)
        return Samples({name: fit.draws(name) for name in fit.variables}, stats)

    def value_and_gradient(self, data: Values, point: Values) -> tuple[float, np.ndarray]:
        model = self.bind(data)
        with _reported("Stan could not evaluate the log density"):
            value, gradient = model.log_prob_grad(model.unconstrain(to_json(point)))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise EngineError("Stan could not evaluate the log density: it or its gradient is not finite here.")
        return value, gradient

    def seconds_per_gradient(self, data: Values, init: Values) -> float:
        model = self.bind(data)

        def cpu_seconds(repeats: int) -> float:
            start = time.process_time()
            for _ in range(repeats):
                model.log_prob_grad(unconstrained)
            return time.process_time() - start

        with _reported("Stan could not evaluate the log density"):
            unconstrained = model.unconstrain(to_json(init))
            return seconds_per_repeat(cpu_seconds)


@lru_cache(maxsize=32)
def _translate(code: str, included_files: tuple[tuple[str, str], ...]) -> str:
    """Translate a program for stanli.

    `included_files` is part of the cache's key, so that an edit to one is noticed.
    """
    with _reported("The Stan program does not compile"), _BUILDING:
        return stanli.stan_to_mir(code, include_paths=[stan_include_path()] if included_files else None)


def _sampler_reporting_to(counter: IterationCounter) -> Callable[..., Any]:
    """Return a copy of `stanli.Model.sample` that reports its progress to `counter`, and prints nothing.

    stanli reports progress only by printing. Capturing standard output, or patching its module, would affect other
    threads. So the copy has its own globals, in which the two printing functions are replaced.
    """
    original = stanli.Model.sample
    replaced = {
        "_print_sample_progress": lambda chain, iteration, *_: counter.reach(chain, iteration),
        "_print_sample_reports": lambda *_: None,
    }
    sample = FunctionType(original.__code__, original.__globals__ | replaced)
    sample.__kwdefaults__ = original.__kwdefaults__
    return sample


@contextmanager
def _reported(failure: str) -> Iterator[None]:
    """Turn an error of stanli's inside the `with` into an `EngineError` whose message starts with `failure`."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise EngineError(f"{failure}:\n{str(error).strip()}") from None
