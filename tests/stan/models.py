"""Models that strain a code generator: hostile names, every operation, and models drawn at random."""

import random

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lawpal_stan as lp
from lawpal_stan._problem.params import read_params
from tests.examples import EXAMPLES, MOBILITY, RATE, SHARE, SPREAD, Example, example, wiggle
from tests.stan.noisy import BURST, COUNTS, REVERTING, SEPARATE, SEROLOGY, WALK, noisy

LIKELIHOODS = ["moments", "bounded", "published"]

# Greek, Stan's and C++'s keywords, macros, functions that the programs call, and the writers' own identifiers.
HOSTILE_NAMES = [
    *("β", "Λ", "target", "real", "lower", "class", "new", "errno", "M_PI", "EDOM", "SIGINT", "assert", "sum", "col"),
    *("state", "known", "counts", "k", "n", "map_order", "lawpal_step", "x_lpdf", "y0", "j1", "to_array_1d", "size"),
    *("normal_lpdf", "rows", "Phi", "lp", "local_scalar_t", "lambda_", "context", "DUMMY_VAR", "value_of", "fill"),
    *("signal", "update", "probability", "erf", "floor", "dot_product"),
]


def _with_hostile_names(params, options, priors, **keys):
    names = dict.fromkeys(HOSTILE_NAMES, 1.0)
    define = {"nuisance": f"({' + '.join(names)}) / {len(names)}"} | keys.pop("define", {})
    return example(params | names, options, priors, define=define, **keys)


HOSTILE_STRATA = _with_hostile_names(
    {"contact": [[0.8, 0.2], [0.3, 0.6]], "mu": [0.5, 0.7], "switch_z": wiggle(2, 2), "delete": [20, 30]},
    {"periods": 25, "start": "2021-03-03"},
    {
        "contact": None,
        "mu": {"prior": SHARE, "strata": "separate"},
        "delete": {"prior": "gamma(3, 0.1)", "strata": "separate"},
    },
    population=[9_000, 11_000],
    strata={"names": ['"); */ north', "süd\n"], "contact": "gamma(2, 4)"},
    effects={"switch": {"kind": "walk", "sd": 0.1, "every": 10, "strata": "separate"}},
    flows={
        "int -> NULL": "beta * nuisance * exp(switch) * contact(NULL / N) + 0.02 * total(NULL) / total(N)",
        "NULL -> vector": "gamma * min(1, 0.5 + NULL / 500) * (1 + 0.2 * after('2021-03-10'))",
        "NULL -> EOF": 0.02,
        "vector -> EOF": "0.25 + 0.1 * tanh(vector / 100)",
    },
    initial={"NULL": "delete"},
    observe={
        "data": {"flow": "int -> NULL", "reporting": "mu", "reporting_sd": "sigma"},
        "for": {"compartment": "vector", "reporting": 0.5},
        "void": {"flow": "NULL -> EOF", "delay": [0.6, 0.4], "dated_by": "event", "reporting": 0.9},
    },
)

HOSTILE_POISSON = _with_hostile_names(
    {"switch_z": wiggle(5), "switch_sd": 0.1, "data_weekday_z": wiggle(7), "δ": 30},
    {"covariates": MOBILITY.rename(columns={"mobility": "template"})},
    {"δ": "gamma(3, 0.1)"},
    likelihood="bounded",
    step=0.5,
    covariates=["template"],
    effects={"switch": {"kind": "walk", "sd": SPREAD}},
    stages={"Ω": 2},
    define={"double": "beta * nuisance * template * exp(switch) * (1 - 0.3 * after('2021-03-20'))"},
    flows={"int -> Ω": "double * Ω^0.98 / N", "Ω -> EOF": "gamma", "-> int": "0.002 * N", "Ω ->": 0.02},
    initial={"Ω": "δ"},
    observe={
        "data": {"flow": "int -> Ω", "delay": [0.5, 0.5], "weekday": True, "reporting": "mu", "reporting_sd": "sigma"},
        "for": {"compartment": "Ω", "reporting": "mu * min(1, 0.5 + t / 30)", "reporting_sd": 0.05},
        "void": {"flow": "Ω ->", "reporting": 0.8, "window": 7},
    },
)

# All that the C++ of a `moments` program can be asked to compile, with estimated and given matrices side by side.
HOSTILE_MIXTURE = _with_hostile_names(
    {"contact": [[0.8, 0.2], [0.3, 0.6]], "x_sd": 0.1},
    {"periods": 8},
    {"contact": None},
    population=[9_000, 11_000],
    strata={"names": ["a", "b"], "contact": "gamma(2, 4)", "matrices": {"block": [[1, 0.1], [0.2, 0]]}},
    covariance="within_strata",
    effects={"x": REVERTING | {"days": 6}, "burst": BURST | SEPARATE | {"sd": 0.2}},
    flows={
        "S -> I": "nuisance * burst * exp(x - mod(t, 3) / 9) * (beta * contact(I / N) + 0.1 * block(I / N))",
        "I -> R": "gamma",
    },
    moves={"ageing": {"to": "next", "rate": 0.01, "compartments": ["I"]}},
    observe={
        "gradient": COUNTS
        | {"reporting": "exp(x)", "delay": "lognormal(beta, 1)", "max_delay": 2, "dated_by": "event"},
        "ill": {"compartment": "I", "distribution": "poisson", "reporting": "mu", "strata": "total"},
        "survey": SEROLOGY | {"share": "I / N", "size": 90},
        "water": {"distribution": "lognormal", "mean": "I / 100", "sd": "sigma"},
        "index": {"distribution": "normal", "mean": "I / 100", "sd": 2, "strata": "total"},
    },
)

# Each is positive, and of order 1, wherever x is.
_POSITIVE = [
    *("exp(-{x})", "expm1({x} / (1 + {x}))", "log(2 + {x})", "log1p({x})", "sqrt({x})", "(1.5 + sin({x}))"),
    *("(1.5 - cos({x}))", "tanh({x})", "inv_logit({x})", "logit((1.1 + {x}) / (2 + {x}))", "min({x}, 0.83)"),
    *("max({x}, 0.61)", "(0.5 + {x})^(-2)", "({x})^gamma", "1.3^(-{x})"),
]

EVERY_OPERATION = example(
    {},
    define={"x": "(beta + 9 * I / N + t / 50)"},
    flows={"S -> I": f"beta * I / N * ({' + '.join(_POSITIVE).format(x='x')}) / 12", "I -> R": "gamma"},
)

# The slope of this rate is a parameter times an indicator of the state, in each stratum.
CAPPED = example(
    {"eta": 9.0},
    population=[5_000, 10_000],
    strata={"names": ["x", "y"]},
    flows={"S -> I": "beta * I / N", "I -> R": "gamma + 0.1 * tanh(min(eta * total(I / N), 0.83))"},
)

AS_PRINTED = example(
    {"I_days": 4.2, "I_sd": 2.4, "cases_delay_1_mean": 1.2, "x_sd": 0.02, "y_slope_z": wiggle(2)},
    {"periods": 15},
    {"I_days": None, "cases_delay_1_mean": None},
    effects={
        "x": {"kind": "trend", "sd": SPREAD, "days": 9, "level_sd": 0.03},
        "y": {"kind": "trend", "sd": 0.01, "every": 7, "filtered": False},
    },
    flows={
        "S -> I": "beta * exp(x + y) * I / N",
        "I -> R": {"days": "gamma(mean=4, sd=0.2)", "sd": "gamma(mean=2.4, sd=0.2)"},
        "I -> D": {"share": "sigma / (1 + sigma)"},
        "I ->": "gamma / 10",
    },
    observe={
        "cases": {
            "flow": "S -> I",
            "reporting": "mu",
            "delay": ["weibull(mean=gamma(mean=1, sd=0.1), sd=0.8)", "gamma(mean=2 * mu, sd=0.7)"],
            "max_delay": 3,
        }
    },
)

RENEWAL = Example(
    lp.models.renewal("gamma(mean=gamma(mean=2, sd=0.1), sd=1)", [0.4, 0.6], imported="abroad", weekday=False),
    {"initial_R": 1.2, "scatter": 0.1, "trend_sd": 0.02, "trend_level_sd": 0.03, "initial_infections": 40}
    | {"infection_noise": 0.7, "generation_time_mean": 2.1, "initial_imports": 3, "imports_drift_sd": 0.1}
    | {"reporting_drift_sd": 0.05},
    {"periods": 8},
)

FIXED = {
    "a renewal equation": RENEWAL,
    **EXAMPLES,
    "every operation": EVERY_OPERATION,
    "a capped rate in strata": CAPPED,
}
FIXED["a stay, a sum of delays and trends"] = AS_PRINTED


def for_random_seeds(test):
    """Run a test for a few seeds.

    Hypothesis picks only the seed: if it made every choice, its models would be alike.
    """
    few = settings(max_examples=8, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
    quiet = pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
    return quiet(few(given(seed=st.integers(0, 2**32))(test)))


def random_example(seed):
    """An epidemic with extra flows whose rates are random trees, and one to three streams of any kind."""
    rng = random.Random(seed)
    n_strata = rng.choice([1, 1, 2, 3])
    flows = _random_flows(rng, stratified=n_strata > 1)
    observe = _random_streams(rng, list(flows))
    params = {"eta": 1.1, "i0": 35.5, "mu": rng.choice([0.6, 0.05, 0.98]), "sigma": rng.choice([0.1, 0.01, 0.7])}
    keys, priors = {"population": rng.choice([400, 5_000, 3_000_000])}, {"i0": "gamma(3, 0.1)"}
    if n_strata > 1:
        contact, estimated = (0.2 + 0.5 * np.eye(n_strata) + 0.1 * np.tri(n_strata)).tolist(), rng.random() < 0.5
        params |= {"beta": np.linspace(0.4, 0.6, n_strata)} | ({"contact": contact} if estimated else {})
        priors |= {"beta": {"prior": RATE, "strata": "separate"}, "contact": None}
        keys["population"] = [keys["population"] * (1 + k) for k in range(n_strata)]
        keys["strata"] = {"names": list("xyz"[:n_strata]), "contact": "gamma(2, 4)" if estimated else contact}
    keys |= {"likelihood": rng.choice(["moments"] * 3 + LIKELIHOODS), "step": rng.choice([1, 0.5])}
    if keys["likelihood"] == "moments":
        keys |= _random_noise(rng, flows, observe, stratified=n_strata > 1)
    keys |= {"stages": {"I": rng.choice([1, 2])}, "initial": {"I": "i0", "R": "i0 / 3"}}
    return noisy(params, {}, priors, flows=flows, observe=observe, **keys)


def _random_flows(rng, stratified):
    leaves = ["beta", "gamma", "eta", "(t / 20)", "(0.1 + I / N)", "(S / N)", "(0.2 + R / 900)"]
    leaves += ["contact(S / N)", "total(I / N)"] if stratified else []

    def tree(depth=2):
        if depth == 0:
            return rng.choice(leaves)
        pair = f"({tree(depth - 1)} {rng.choice('+*')} {tree(0)})"
        return rng.choice(_POSITIVE).format(x=rng.choice([pair, tree(0)]))

    extra = ["A", "B"][: rng.randint(0, 2)]
    infectious = "contact(I / N)" if stratified else "I / N"
    flows = {"S -> I": f"beta * eta * {infectious}", "I -> R": f"gamma * (0.5 + tanh({tree()}))"}
    others = [rng.sample(["", "S", "I", "R", *extra], 2) for _ in range(rng.randint(1, 4))]
    for source, target in [*(("I", name) for name in extra), *others]:
        flows.setdefault(f"{source} -> {target}".strip(), f"{0.01 if source else 3} * tanh({tree()})")
    return flows


def _random_noise(rng, flows, observe, stratified):
    """Add random effects to some flows, and a stream of a random family. Return the keys for the model."""
    effects, keys = {}, {}
    for name, effect in rng.sample([("burst", BURST), ("x", REVERTING), ("drift", WALK)], rng.randint(0, 2)):
        effects[name] = effect | (SEPARATE if stratified and rng.random() < 0.5 else {})
        for flow in rng.sample(list(flows), 2):
            flows[flow] += " * burst" if name == "burst" else f" * exp({name})"
    signal = {"distribution": "lognormal", "mean": "(1 + I) / N", "sd": "sigma"}
    observe["extra"] = rng.choice([COUNTS, SEROLOGY, signal])
    if stratified:
        observe["extra"] = observe["extra"] | {"strata": rng.choice(["separate", "total"])}
        keys = {"covariance": rng.choice(["full", "within_strata"])}
        if rng.random() < 0.5:
            keys["moves"] = {"travel": {"to": "next", "rate": "eta / 30", "compartments": ["I"]}}
    return keys | {"effects": effects}


def _random_streams(rng, flows):
    kinds = [{}, {"window": 3}, {"delay": [0.5, 0.3, 0.2]}, {"delay": [0.5, 0.5], "dated_by": "event"}]
    spreads = [{"reporting_sd": "sigma"}, {"reporting_sd": "sigma * (1 + t / 9)"}, {}]
    counted = [{"compartment": ["I", "R"]}, *({"flow": flow, **rng.choice(kinds)} for flow in flows)]
    chosen = rng.sample(counted, rng.randint(1, 3))
    return {f"stream{at}": {**what, "reporting": "mu", **rng.choice(spreads)} for at, what in enumerate(chosen)}


def stan_point(program, problem, params):
    """The parameters under the names, and in the shapes, that a program has for them."""
    values = read_params(problem, params)
    return {identifier: values[name][0].T for name, identifier in program.identifiers.items()}
