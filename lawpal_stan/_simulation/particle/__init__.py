"""The exact likelihood, estimated without bias by a guided particle filter.

A step is written once, on expressions, and traced into a tape. A small machine runs that on blocks of particles, so
Numba compiles the machine once for all models.

    filter.py      the door
    unit.py        what one particle holds
    step.py        what a step does to a particle, with the help of pools.py, counts.py and noise.py
    guide.py       what the later observations say about the state, with sparse.py
    tape.py        from expressions to instructions
    machine.py     running those, on arithmetic.py and draws.py
    loop.py        weighing and resampling between the steps
"""

from lawpal_stan._simulation.particle.filter import ParticleFilter, particle_log_likelihood

__all__ = ["ParticleFilter", "particle_log_likelihood"]
