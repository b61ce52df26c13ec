"""Checks that another processor computes the same likelihoods, and fits a model whose posterior is known.

`write FILE` saves some data with their log-likelihoods and gradients. `check FILE`, on the other processor, computes
those again and then runs the fit on the embedded engine. `make aarch64` does both.
"""

import pickle
import platform
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import lawpal_stan as lp
from lawpal_stan._doctor import _EXACT_TRIAL
from tests.examples import EXAMPLES
from tests.filter.cases import CASES, filter_at_truth

COMPARED = {
    "one population": EXAMPLES["seirs with competing exits"],
    "bounded, with changing transmission": EXAMPLES["changing transmission"].under("bounded"),
    "a panel": CASES["panel"],
}


def value_and_gradient(case, data):
    filter, theta, _ = filter_at_truth(case, xr.Dataset.from_dict(data))
    return np.append(*filter.log_likelihood_and_gradient(theta))


def write(path):
    # As plain lists, since a pickle of arrays could need libraries that the other side lacks.
    data = {name: case.data().to_dict() for name, case in COMPARED.items()}
    results = {name: (data[name], value_and_gradient(case, data[name])) for name, case in COMPARED.items()}
    path.write_bytes(pickle.dumps((platform.machine(), results)))


def check(path):
    machine, results = pickle.loads(path.read_bytes())
    assert machine != platform.machine(), f"Both runs were on {machine}."
    for name, (data, expected) in results.items():
        assert np.isfinite(expected).all()
        difference = np.max(abs(value_and_gradient(COMPARED[name], data) - expected) / (1 + abs(expected)))
        print(f"{name}: {platform.machine()} differs from {machine} by {difference:.0e}", flush=True)
        assert difference < 1e-8
    check_fit()


def check_fit():
    """Arrivals that are all counted are Poisson, so after 6 in 4 days a rate that was gamma(2, 1) is gamma(8, 5)."""
    model = lp.Model(**_EXACT_TRIAL)
    fit = model.fit([3, 0, 2, 1], engine="embedded", chains=2, seed=1, progress=False)
    rate, exact = fit.idata["posterior"]["rate"].to_numpy(), (8 / 5, 8**0.5 / 5)
    print(f"The rate has mean {rate.mean():.3f} and sd {rate.std():.3f}; exactly, {exact[0]:.3f} and {exact[1]:.3f}")
    np.testing.assert_allclose((rate.mean(), rate.std()), exact, atol=0.07)  # about four Monte Carlo errors


if __name__ == "__main__":
    # A kernel that could not be loaded would only warn, and the comparison would then be of NumPy's interpreter.
    warnings.filterwarnings("error", ".*runs in NumPy instead", lp.LawpalWarning)
    action, file = sys.argv[1:]
    {"write": write, "check": check}[action](Path(file))
