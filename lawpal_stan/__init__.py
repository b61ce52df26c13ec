"""Fit stochastic epidemic models to real case counts with Stan.

    import lawpal_stan as lp

    model = lp.Model.from_file("model.toml")
    fit = model.fit(model.read("cases.csv"))
    fit.report("report.html")

Start with `help(lp.Model)` and `help(lp.Fit)`. The public interface is the names in `__all__`, and the modules
`models`, `datasets`, `forecasts`, `nowcasts`, `plots`, `output` and `errors`. Anything whose name starts with an
underscore is private, and may change in any release.

To read the source, start with `_model.py` and `_fit.py`. Each of their methods calls the package that does the work.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lawpal_stan.errors import DataError, EngineError, LawpalError, LawpalWarning, ModelError

if TYPE_CHECKING:
    from lawpal_stan._base.environment import stan_include_path
    from lawpal_stan._base.progress import Advance, progress
    from lawpal_stan._data import Vintages, read_counts, read_covariates, read_vintages
    from lawpal_stan._doctor import Checkup, doctor
    from lawpal_stan._fit import Fit
    from lawpal_stan._forecast.nowcast.nowcaster import nowcast
    from lawpal_stan._inference.maximum import Maximum
    from lawpal_stan._inference.profiles import Profile
    from lawpal_stan._model import Model, load
    from lawpal_stan._posterior.checks.finding import Finding
    from lawpal_stan._posterior.diagnosis import Diagnosis
    from lawpal_stan._stan.install import install_cmdstan
    from lawpal_stan._studies.backtest.backtest import backtest
    from lawpal_stan._studies.backtest.scorecard import Backtest
    from lawpal_stan._studies.batch.regions import batch
    from lawpal_stan._studies.calibration.calibration import calibrate
    from lawpal_stan._studies.calibration.coverage import Calibration
    from lawpal_stan._studies.comparison.compare import compare
    from lawpal_stan._views.results import Audit, OneStepCalibration, PriorSensitivity, Verdict

# Each public name is imported from its module on first use, so that the command line starts quickly. A new one is
# listed three times: above for type checkers, here, and in `__all__`.
_HOMES = {
    "Advance": "_base.progress",
    "Audit": "_views.results",
    "Backtest": "_studies.backtest.scorecard",
    "Calibration": "_studies.calibration.coverage",
    "Checkup": "_doctor",
    "Diagnosis": "_posterior.diagnosis",
    "Finding": "_posterior.checks.finding",
    "Fit": "_fit",
    "Maximum": "_inference.maximum",
    "Model": "_model",
    "OneStepCalibration": "_views.results",
    "PriorSensitivity": "_views.results",
    "Profile": "_inference.profiles",
    "Verdict": "_views.results",
    "Vintages": "_data",
    "backtest": "_studies.backtest.backtest",
    "batch": "_studies.batch.regions",
    "calibrate": "_studies.calibration.calibration",
    "compare": "_studies.comparison.compare",
    "doctor": "_doctor",
    "install_cmdstan": "_stan.install",
    "load": "_model",
    "nowcast": "_forecast.nowcast.nowcaster",
    "progress": "_base.progress",
    "read_counts": "_data",
    "read_covariates": "_data",
    "read_vintages": "_data",
    "stan_include_path": "_base.environment",
}
_MODULES = ("datasets", "forecasts", "models", "nowcasts", "output", "plots")

__all__ = [
    "Advance",
    "Audit",
    "Backtest",
    "Calibration",
    "Checkup",
    "DataError",
    "Diagnosis",
    "EngineError",
    "Finding",
    "Fit",
    "LawpalError",
    "LawpalWarning",
    "Maximum",
    "Model",
    "ModelError",
    "OneStepCalibration",
    "PriorSensitivity",
    "Profile",
    "Verdict",
    "Vintages",
    "backtest",
    "batch",
    "calibrate",
    "compare",
    "doctor",
    "install_cmdstan",
    "load",
    "nowcast",
    "progress",
    "read_counts",
    "read_covariates",
    "read_vintages",
    "stan_include_path",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lawpal-stan")
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "errors"])
