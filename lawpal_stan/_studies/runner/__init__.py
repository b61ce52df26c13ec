"""Running many independent tasks, here or on a Dask cluster. Nothing here knows about epidemics.

    runner = Runner(workers=2, time_limit=600)
    for outcome in runner.run(fit_one, ((name, (model, data)) for name, data in regions)):
        print(outcome.key, outcome.failure or outcome.value)

A task is a key and the arguments of a function, which must be importable by name. Arguments and values may cross to
another machine, so they are plain values, bytes, Datasets or a `Model`, and never paths.
"""

from lawpal_stan._studies.runner.outcome import Outcome
from lawpal_stan._studies.runner.runner import Runner

__all__ = ["Outcome", "Runner"]
