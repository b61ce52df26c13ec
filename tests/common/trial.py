"""`Trial`: an outbreak with the fits and files that the checks share, so that each is made only once."""

import contextlib
import io
from functools import cached_property

import pytest

from lawpal_stan._cli import main
from tests.common.features import FEATURES
from tests.common.outbreak import Outbreak

#: The method of any further fit with which a check compares the case's own.
QUICKEST = FEATURES["laplace"].fitting | {"seed": 1, "progress": False}
#: The number of paths in a forecast.
PATHS = 60


class Trial(Outbreak):
    """One case on its way through the checks. Its files are in `folder`."""

    def __init__(self, names, folder, seed=1):
        super().__init__(names, seed)
        self.folder = folder
        self.fitting = {key: value for name in names for key, value in FEATURES[name].fitting.items()}

    @cached_property
    def data(self):
        return self.read(self.n_counts)

    @cached_property
    def fit(self):
        return self.model.fit(self.data, seed=1, progress=False, **self.fitting)

    @cached_property
    def saved(self):
        """The path of the saved fit."""
        self.fit.save(self.folder / "saved.nc")
        return self.folder / "saved.nc"

    @cached_property
    def updated(self):
        """The fit, updated with one more count."""
        return self.fit.update(self.read(self.n_counts + 1), progress=False)

    @cached_property
    def ahead(self):
        """The options with which a forecast from the fit covers two counts."""
        return self.two_counts_after(self.n_counts)

    @cached_property
    def forecast(self):
        return self.fit.forecast(**self.ahead, samples=PATHS)

    def model_file(self):
        self.model.to_file(self.folder / "model.toml")
        return self.folder / "model.toml"

    def data_arguments(self, n_counts):
        """Write the first counts to a file, and return the arguments with which a command reads them."""
        self.table(n_counts).to_csv(self.folder / "counts.csv", index=False)
        return [self.folder / "counts.csv", *flags(self.reading), *self.covariate_arguments()]

    def covariate_arguments(self, table=None):
        if (table := self.covariates if table is None else table) is None:
            return []
        table.to_csv(self.folder / "covariates.csv", index=False)
        return ["--covariates", self.folder / "covariates.csv"]


def flags(options):
    """Return Python's options as the command's flags."""
    words = []
    for key, value in options.items():
        repeated = isinstance(value, list)  # as `window_ends` is, whose flag is --window-end
        flag = "--" + (key.removesuffix("s") if repeated else key).replace("_", "-")
        words += [word for each in (value if repeated else [value]) for word in (flag, each)]
    return words


def lawpal(*arguments, statuses=(0,)):
    """Run the command in this process, check its exit status, and return what it printed to standard output."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    assert stop.value.code in statuses, err.getvalue()
    return out.getvalue()
