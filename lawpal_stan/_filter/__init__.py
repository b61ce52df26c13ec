"""The approximate likelihood as fast code, with its gradient and the hidden state that it implies.

A *filter* passes through the counts once, and keeps the mean of the hidden state and, for `moments`, its covariance.
The functions in `stan/` define the filters. This package writes them again on expressions and compiles them for each
model, and the tests check that the two agree. docs/method.md has the mathematics.

Start with `filter.py`, which is what the rest of the package uses, and then read `kernel/recursion.py`.

    filter.py         `Filter`: the log-likelihood, its gradient and the states, for a batch of parameter values
    kernel/           the filter's equations, traced into a program
    compiler/         turning such a program into machine code, and differentiating it
    states.py         the mean and covariance of the states
    linearization.py  the model made linear along a path
    smoother/         the states given all the counts, and joint draws of their paths
    hidden_paths.py   draws of the states in each period by itself, and the defines that follow from them
    faults.py         why a likelihood is −∞ or cannot be trusted, in the user's terms
    drivers.py        the parts of a model's expressions that do not depend on the state
"""
