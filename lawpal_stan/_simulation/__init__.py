"""The stochastic model itself, with no approximation: simulating it, its exact likelihood, and its reproduction number.

Parameter values come as `symbols` from `Problem.symbols`, whose first axis is a batch. Start with `simulator.py`, which
is the plainest statement of what a step of the model does.

    simulator.py     exact random draws of the epidemic and its counts
    quantiles.py     common random numbers, for comparing simulations
    particle/        the particle filter, which estimates the exact likelihood
    reproduction.py  reproduction numbers, from the next-generation matrix
    datasets.py      the results of the simulator and the filter, as xarray datasets
    compiling.py     Numba's options and cache, for the particle filter
"""
