"""The model in Python: the filters, the simulator and the particle filter.

Each takes `symbols` from `Problem.symbols`, and so works on a whole batch of parameter values at once. The compiled
parts read a model from tables, so Numba compiles them once for all models.
"""
