"""The filter, written once on expressions and traced into a program for `_compiler`.

The functions in `stan/` are the definition, and the tests hold this to them. To read it, start with `recursion.py`.

    phases.py      a step of a system, linearised
    recursion.py   predict and update
    covariance.py  the ways to hold P
    programs.py    the loops around them that give a value, a gradient or a record
    kernel.py      running those on a problem
    tracer.py      the builder that records the statements
    bindings.py    where each symbol's value is kept, and how often it is computed
    schedule.py    the counts and their windows as symbols
    partition.py   which strata are filtered together
"""

from lawpal_stan._filter.kernel.kernel import Kernel, MachineCode

__all__ = ["Kernel", "MachineCode"]
