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
from lawpal_stan._inference.random_walk import RandomWalk, Row, collect, recent_points, until_mixed, warmup_lengths
from lawpal_stan._inference.settings import Settings
from lawpal_stan._inference.starts import find_starts
from lawpal_stan._problem.problem import Problem

# The defaults for each chain. They are a judgement, and `until_mixed` adds draws where they are too few.
_DRAWS, _WARMUP = 1500, 400
# The steps in one draw. A well-tuned walk needs about 3 for each parameter to make an independent draw of a normal
# posterior (Roberts, Gelman and Gilks, 1997), and ours are less regular. The cap limits the time for a large model.
_STEPS_PER_PARAMETER, _MOST_STEPS = 5, 100


def sample_metropolis(problem: Problem, settings: Settings) -> Draws:
    """Run the random walk. An interruption after the warm-up keeps the draws made so far."""
    rng, filter = generator(settings.seed, "metropolis"), Filter(problem)
    draws, warmup = settings.draws or _DRAWS, _WARMUP if settings.warmup is None else settings.warmup
    thin = min(_STEPS_PER_PARAMETER * problem.layout.size, _MOST_STEPS)
    starts = find_starts(filter, settings.chains, rng)
    walk = RandomWalk(np.linalg.inv(starts.precision).astype(float), rng, settings.target_acceptance)
    points, log_densities = starts.points.copy(), filter.log_posterior(starts.points)

    def draw(*, tune: bool = False) -> Row:
        """Take `thin` steps in every chain, and return where they end."""
        moved = [walk.step(filter.log_posterior, points, log_densities, tune=tune) for _ in range(thin)]
        return {"points": points.copy(), "lp": log_densities.copy(), "acceptance_rate": np.mean(moved, axis=0)}

    with progress("Sampling", warmup + draws, settings.progress) as advance:
        history: list[Floats] = []
        for length in warmup_lengths(warmup):
            if history:
                walk.learn(recent_points(history))
            for _ in range(length):
                history.append(draw(tune=True)["points"])
                advance()
        stats, outcome = collect(draw, draws, advance)
    if settings.may_run_longer and not outcome:
        stats, outcome = until_mixed(draw, draws, stats, problem, settings.progress)
    attrs = {"method": "metropolis", "likelihood": filter.likelihood, "engine": "numba"}
    theta = problem.layout.constrain(stats.pop("points"))
    return Draws(theta, stats, {**attrs, "warmup": warmup, "thin": thin, **outcome})
