"""The table of samplers, and `sample`, which runs the one that the user named."""

from lawpal_stan._base import arguments
from lawpal_stan._inference.draws import Draws
from lawpal_stan._inference.laplace import sample_laplace
from lawpal_stan._inference.metropolis import sample_metropolis
from lawpal_stan._inference.nuts import sample_nuts
from lawpal_stan._inference.particle_mcmc import sample_particle
from lawpal_stan._inference.settings import Settings
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import ModelError, option

_SAMPLERS = {
    "nuts": sample_nuts,
    "metropolis": sample_metropolis,
    "particle": sample_particle,
    "laplace": sample_laplace,
}


def checked_method(method: str, settings: Settings) -> str:
    """Return the method's name, or raise an error if it is unknown or was given particles that it cannot use."""
    if arguments.choice(method, "method", _SAMPLERS) != "particle" and settings.particles is not None:
        raise ModelError(
            f'particles: the method "{method}" uses none. For the exact posterior, add {option("method", "particle")}.'
        )
    return method


def sample(method: str, problem: Problem, settings: Settings) -> Draws:
    """Draw from the problem's posterior by the named method."""
    return _SAMPLERS[checked_method(method, settings)](problem, settings)
