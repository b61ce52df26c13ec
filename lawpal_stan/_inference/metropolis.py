"""The paper's sampler: a random walk on the approximate posterior, which learns its covariance during the warm-up.

A walk needs more steps to cross a posterior the more parameters there are. So a draw, in the warm-up too, is several
steps, and `attrs["thin"]` says how many.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.progress import progress
from lawpal_stan._base.seeds import generator
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.draws import Draws
from lawpal_stan._inference.random_walk import RandomWalk, Row, collect, stages, until_mixed
from lawpal_stan._inference.settings import Settings
from lawpal_stan._inference.starts import find_starts
from lawpal_stan._problem.problem import Problem

_DRAWS, _WARMUP = 1500, 400
_STEPS_PER_PARAMETER, _MOST_STEPS = 5, 100


def sample_metropolis(problem: Problem, settings: Settings) -> Draws:
    rng, filter = generator(settings.seed, "metropolis"), Filter(problem)
    draws, warmup = settings.draws or _DRAWS, _WARMUP if settings.warmup is None else settings.warmup
    thin = min(_STEPS_PER_PARAMETER * problem.layout.size, _MOST_STEPS)
    starts = find_starts(filter, settings.chains, rng)
    walk = RandomWalk(np.linalg.inv(starts.precision).astype(float), rng, settings.target_acceptance)
    points, heights = starts.points.copy(), filter.log_posterior(starts.points)

    def draw(*, tune: bool = False) -> Row:
        moved = [walk.step(filter.log_posterior, points, heights, tune=tune) for _ in range(thin)]
        return {"points": points.copy(), "lp": heights.copy(), "acceptance_rate": np.mean(moved, axis=0)}

    with progress("Sampling", warmup + draws, settings.progress) as advance:
        history: list[Floats] = []
        for length in stages(warmup):
            if history:
                walk.learn(np.concatenate(history[len(history) // 4 :]))
            for _ in range(length):
                history.append(draw(tune=True)["points"])
                advance()
        stats, outcome = collect(draw, draws, advance)
    if settings.left_to_us and not outcome:
        stats, outcome = until_mixed(draw, draws, stats, problem.layout, settings.progress)
    attrs = {"method": "metropolis", "likelihood": filter.likelihood, "engine": "numba"}
    theta = problem.layout.constrain(stats.pop("points"))
    return Draws(theta, stats, {**attrs, "warmup": warmup, "thin": thin, **outcome})
