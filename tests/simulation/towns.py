"""Weakly coupled towns, which are too many for a particle filter that weights them all together."""

import lawpal_stan as lp


def many_towns(n=30):
    """Return the model, and counts that were simulated from it with beta = 0.4."""
    model = lp.Model(
        population=[20_000] * n,
        strata={"names": [f"town {number}" for number in range(n)]},
        covariance="within_strata",
        flows={"S -> E": "beta * burst * (I + 0.001 * total(I)) / N", "E -> I": 0.5, "I -> R": 0.25},
        effects={"burst": {"kind": "gamma", "sd": 0.5, "strata": "separate"}},
        initial={"I": 100},
        stages={"E": 2, "I": 3},
        observe={"cases": {"flow": "S -> E", "distribution": "poisson", "reporting": 0.5}},
        parameters={"beta": "uniform(0, 1)"},
    )
    return model, model.simulate({"beta": 0.4}, 6, seed=1).isel(replicate=0)
