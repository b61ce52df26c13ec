"""Running many independent tasks, on this machine or on a Dask cluster. Nothing here knows about epidemics.

    runner = Runner(workers=2, time_limit=600)
    for outcome in runner.run(fit_one, ((name, (model, data)) for name, data in regions)):
        print(outcome.key, outcome.failure or outcome.value)

A task is a key and the arguments of a function, which must be importable by name. Arguments and results may be sent to
another machine, so they are plain values, bytes, Datasets or a `Model`, and never paths of files.

Start with `runner.py`, which decides where the tasks run. With one worker and no time limit, they run in this process.
Otherwise each runs in a child process (`worker.py`) that can be killed, taken from a pool (`isolation.py`). For several
tasks at a time, `cluster.py` has Dask share them out. Every task ends as an `Outcome`, even if it fails.
"""

from lawpal_stan._studies.runner.outcome import Outcome
from lawpal_stan._studies.runner.runner import Runner

__all__ = ["Outcome", "Runner"]
