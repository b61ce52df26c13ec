"""A small valid model, in which a test can change one key at a time."""

import lawpal_stan as lp

FLOWS = {"S -> I": "beta * I / N", "I -> R": "gamma"}
CASES = {"flow": "S -> I", "reporting": "mu"}
PRIORS = {"beta": "lognormal(-1, 1)", "gamma": "lognormal(-1, 1)", "mu": "beta(2, 2)"}
PARAMS = {"beta": 0.5, "gamma": 0.2, "mu": 0.6}
TWO = {"population": [600, 400], "strata": {"names": ["a", "b"]}}


def sir(rate=FLOWS["S -> I"], priors=None, cases=None, **keys):
    """`rate` is that of infection. `priors` and `cases` are merged into the parameters and the stream."""
    usual = {
        "population": 1000,
        "flows": FLOWS | {"S -> I": rate},
        "initial": {"I": 10},
        "observe": {"cases": CASES | (cases or {})},
        "parameters": PRIORS | (priors or {}),
    }
    return lp.Model(**usual | keys)
