"""The Swiss model in pypomp, by its particle MCMC. It reads a job from standard input, and prints the draws as JSON.

`speed.py` runs this in a Python that has pypomp, which need not have lawpal-stan.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp
from jax.scipy import stats

POPULATION, PARTICLES = 8_570_000, 500

Named = dict[str, jax.Array]


# pypomp finds the arguments of the next four functions by their names.
def start(theta_: Named, key: jax.Array, covars: Named, t0: float) -> Named:
    """Draw the initial state."""
    exposed, infectious = pp.random.fast_poisson(key, jnp.array([theta_["e0"], theta_["i0"]]))
    return {"S": POPULATION - exposed - infectious, "E": exposed, "I": infectious, "onsets": 0.0}


def advance(X_: Named, theta_: Named, key: jax.Array, covars: Named, t: float, dt: float) -> Named:
    """Simulate one day."""
    x, p, day = X_, theta_, t + dt
    beta = p["beta"] * (p["alpha"] + (1 - p["alpha"]) * jax.nn.sigmoid((0.5 + p["b_raw"]) * (23 + p["d"] - day)))
    chances = -jnp.expm1(-jnp.array([beta * x["I"] / POPULATION, p["rho"], p["gamma"]]))
    infections, onsets, removals = pp.random.fast_binomial(key, jnp.array([x["S"], x["E"], x["I"]]), chances)
    return {
        "S": x["S"] - infections,
        "E": x["E"] + infections - onsets,
        "I": x["I"] + onsets - removals,
        "onsets": onsets,
    }


def score(Y_: Named, X_: Named, theta_: Named, covars: Named, t: float) -> jax.Array:
    """Return the log probability of a day's count, given its number of onsets.

    The day's reporting probability q is integrated out, because the bootstrap filter collapses if q is a state. As a
    function of q, the binomial probability has the shape of a beta density, which a normal one approximates here.
    """
    events, mu, sigma = X_["onsets"], theta_["mu"], theta_["sigma"]
    share = jnp.minimum((Y_["cases"] + 1) / (events + 2), 1)
    spread = jnp.sqrt(sigma**2 + share * (1 - share) / (events + 3))
    inside = stats.norm.cdf((1 - mu) / sigma) - stats.norm.cdf(-mu / sigma)
    log_p = stats.norm.logpdf(share, mu, spread) - jnp.log(inside * (events + 1))
    return jnp.where(events >= Y_["cases"], log_p, -1e4)


def log_prior(theta_: Named) -> jax.Array:
    """Return the log density of the Swiss model's priors, up to a constant."""
    p = theta_
    normals = {"beta": (2, 0.5), "rho": (0.2, 0.1), "gamma": (0.2, 0.1), "i0": (0, 20), "e0": (0, 20)}
    total = sum(stats.norm.logpdf(p[name], *prior) for name, prior in normals.items())
    total += stats.beta.logpdf(p["alpha"], 2.5, 4) + stats.beta.logpdf(p["mu"], 1, 2) - 0.2 * p["d"] - 0.1 * p["sigma"]
    shares = jnp.array([p[name] for name in ("rho", "gamma", "b_raw")])
    return jnp.where((jnp.array(list(p.values())) > 0).all() & (shares < 1).all(), total, -jnp.inf)


def main() -> None:
    job = json.load(sys.stdin)
    names, iterations = job["names"], job["iterations"]
    model = pp.Pomp(
        ys=pd.DataFrame({"cases": job["cases"]}, index=np.arange(1.0, len(job["cases"]) + 1)),
        theta=pp.PompParameters([dict(zip(names, point, strict=True)) for point in job["starts"]]),
        statenames=["S", "E", "I", "onsets"],
        t0=0.0,
        rinit=start,
        rproc=advance,
        dmeas=score,
        dprior=log_prior,
        nstep=1,
    )
    # Half the variance that suits a normal posterior, since this one is curved.
    proposal = pp.MVNRWFull(0.5 * 2.38**2 / len(names) * np.array(job["covariance"]), names)
    model.pmcmc(PARTICLES, iterations, proposal, key=jax.random.key(job["seed"]))
    print(json.dumps(model.results_history[-1].traces_da.sel(variable=names).to_numpy()[:, 1:].tolist()))


if __name__ == "__main__":
    main()
