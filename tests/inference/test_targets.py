"""The one executable: its map against the Stan twin, its priors against SciPy, and its kernel against plain Stan."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._description.priors import FAMILIES
from lawpal_stan._filter.filter import Filter
from lawpal_stan._filter.kernel import MachineCode
from lawpal_stan._inference import targets
from lawpal_stan._inference.centring import Centring
from lawpal_stan._inference.targets import prepared_target
from lawpal_stan._inference.transport_fitting import fit_map
from lawpal_stan._problem.params import read_params
from lawpal_stan._stan.engines import NutsSettings, choose_engine
from lawpal_stan._stan.engines.toolchain import find_toolchain
from tests.examples import EXAMPLES
from tests.inference.test_nuts import ARRIVALS, COUNTS
from tests.inference.test_transport import banana, standard

pytestmark = pytest.mark.cmdstan

# Part p is −known[p] (θ₀ − p)² / 2, after some slow arithmetic that makes threads worth starting.
KERNEL = """
#include <cstdint>
extern "C" double lawpal_kernel(const double* theta, const double* known, double* gradient, double* work, int64_t p) {
  if (reinterpret_cast<uintptr_t>(work) % 64) return 0.0 / 0.0;
  work[0] = theta[0] - p;
  for (volatile int i = 0; i < 3000; i = i + 1) work[1] = work[0];
  gradient[0] -= known[p] * work[1];
  return -known[p] * work[1] * work[1] / 2;
}
"""


@pytest.fixture(scope="module")
def object_code(tmp_path_factory):
    path = tmp_path_factory.mktemp("kernel") / "kernel.o"
    command = [*find_toolchain().compiler, "-fPIC", "-c", "-o", path, "-x", "c++", "-"]
    subprocess.run(command, input=KERNEL.encode(), check=True)
    return path.read_bytes()


def with_code(problem, code):
    filter = Filter(problem)
    filter.machine_code = lambda: code
    return filter


@pytest.mark.parametrize(
    ("name", "n_groups"), [("sir", 1), ("changing transmission", 1), ("strata with a given contact matrix", 3)]
)
def test_the_native_sampler_has_plain_stans_value_and_gradient(name, n_groups):
    example, rng = EXAMPLES[name], np.random.default_rng(0)
    problem = example.model._problem(example.data())
    layout, size = problem.layout, problem.layout.size
    truth = layout.unconstrain(layout.pack(read_params(problem, example.params)))[0]
    root, groups = rng.normal(size=(size, size)), np.arange(size) % n_groups - 1
    centring = Centring.at(truth, np.eye(size) + root @ root.T, layout, groups)
    transport = fit_map(centring.centred(truth) + 0.02 * banana(rng, size), standard(size, groups))
    point, found = {"free": 1.5 * rng.normal(size=size)}, {}
    for engine in ("cmdstan", "embedded"):
        with prepared_target(Filter(problem), choose_engine(engine)) as target:
            found[target.native] = target.runnable.value_and_gradient(target.under(transport, centring, 0.6), point)
    assert found[True][0] == pytest.approx(found[False][0], rel=1e-8)
    assert found[True][1] == pytest.approx(found[False][1], rel=1e-6, abs=1e-7)


PRIORS = {
    "normal(1, 2) T[, 3]": stats.norm(1, 2),
    "std_normal()": stats.norm(),
    "student_t(4, 1, 2)": stats.t(4, 1, 2),
    "cauchy(1, 2) T[0.1, ]": stats.cauchy(1, 2),
    "logistic(1, 2)": stats.logistic(1, 2),
    "double_exponential(1, 2)": stats.laplace(1, 2),
    "lognormal(1, 2)": stats.lognorm(2, scale=np.e),
    "exponential(3)": stats.expon(scale=1 / 3),
    "gamma(2, 3)": stats.gamma(2, scale=1 / 3),
    "gamma(5, 1) T[1, 9]": stats.gamma(5),
    "inv_gamma(2, 3)": stats.invgamma(2, scale=3),
    "weibull(2, 3)": stats.weibull_min(2, scale=3),
    "beta(2, 3)": stats.beta(2, 3),
    "uniform(2, 5)": stats.uniform(2, 3),
}


def test_every_family_of_prior_is_in_the_one_executable(object_code):
    assert {prior.partition("(")[0] for prior in PRIORS} == set(FAMILIES)
    parameters = {f"p{number}": prior for number, prior in enumerate(PRIORS)}
    model = ARRIVALS.replace(parameters=parameters, flows={"I -> R": 1, "-> I": f"exp({' + '.join(parameters)})"})
    problem = model._problem(COUNTS)
    layout, points = problem.layout, np.random.default_rng(0).normal(size=(2, len(PRIORS)))
    with prepared_target(with_code(problem, MachineCode(object_code, np.zeros(1), 2, 1)), choose_engine()) as target:
        found = [target.runnable.value_and_gradient(target.unmapped, {"free": point})[0] for point in points]
    theta = layout.constrain(points)
    expected = layout.log_jacobian(points) + sum(
        prior.logpdf(theta[:, layout.slices[name].start])
        for name, prior in zip(parameters, PRIORS.values(), strict=True)
    )
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-10)


def test_parts_add_up_to_the_same_bits_on_any_number_of_threads(object_code):
    known, problem = np.random.default_rng(0).uniform(size=201), ARRIVALS._problem(COUNTS)
    with prepared_target(with_code(problem, MachineCode(object_code, known, 2, 201)), choose_engine()) as target:
        value, gradient = target.runnable.value_and_gradient(target.unmapped, {"free": [0.0]})
        settings, start = NutsSettings(1, 10, 10, seed=1, max_depth=3), [{"free": [4.6]}]
        draws = [target.runnable.sample(target.unmapped | {"n_threads": n}, settings, start) for n in (1, 3)]
    distances = 1 - np.arange(201)
    assert value == pytest.approx(-known @ distances**2 / 2 - 1)  # The prior and Jacobian give 2 log θ − θ.
    assert gradient == pytest.approx(-known @ distances + 1)
    assert np.ptp(draws[0].variables["free"]) > 0
    np.testing.assert_array_equal(*(each.stats["lp"] for each in draws))


def test_a_value_that_is_not_finite_is_a_rejection(object_code):
    filter = with_code(ARRIVALS._problem(COUNTS), MachineCode(object_code, np.array([1, np.nan]), 2, 2))
    with prepared_target(filter, choose_engine()) as target, pytest.raises(lp.EngineError, match=r"log\(0\)"):
        target.runnable.value_and_gradient(target.unmapped, {"free": [0.0]})


def test_a_new_model_compiles_nothing_and_may_lie_in_any_folder(tmp_path, monkeypatch, capsys):
    built = targets.native_sampler(choose_engine("cmdstan")).path.parent
    shutil.copytree(built, tmp_path / "Zoë's cache" / "models" / built.name)
    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path / "Zoë's cache"))
    capsys.readouterr()
    for _ in range(2):
        fit = ARRIVALS.fit(COUNTS, seed=1, engine="cmdstan", progress=False)
        assert fit.idata.attrs["native"]
        (library,) = tmp_path.rglob("kernel.so")
        library.write_bytes(library.read_bytes()[:500])  # The second fit finds it damaged.
    draws = fit.idata["posterior"]["rate"].to_numpy()
    assert stats.kstest(draws[:, ::4].ravel(), stats.gamma(2 + 6, scale=1 / (1 + 4)).cdf).pvalue > 0.01
    assert "Compiling" not in capsys.readouterr().err


def cannot_build():
    raise lp.EngineError("No LLVM here.")


@pytest.mark.study
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda code: cannot_build(), "No LLVM here"),
        (lambda code: replace(code, object_code=b"not an object file"), "The linker failed"),
        (lambda code: replace(code, object_code=code.object_code.replace(b"l_kernel", b"l_kennel")), "Cannot load"),
    ],
    ids=["built", "linked", "loaded"],
)
def test_machine_code_that_cannot_be_used_gives_way_to_plain_stan(object_code, spoil, reason, monkeypatch):
    monkeypatch.setattr(Filter, "machine_code", lambda _: spoil(MachineCode(object_code, np.ones(1), 2, 1)))
    with pytest.warns(lp.LawpalWarning, match=f"(?s)goes on in slower plain Stan.*{reason}"):
        fit = ARRIVALS.fit(COUNTS, seed=1, engine="cmdstan", progress=False)
    assert fit.idata.attrs["native"] == 0
    assert fit.idata["posterior"]["rate"].mean() == pytest.approx(8 / 5, abs=0.05)
