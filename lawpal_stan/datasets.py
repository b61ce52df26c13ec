"""Real outbreaks, ready for `model.fit`.

The SARS series comes with the package. The others are looked for in the folder `LAWPAL_DATA` and then in the cache, and
are otherwise downloaded once, unless `LAWPAL_OFFLINE=1`. Every copy is checked against a checksum. For
the two that are published as R data, that is the checksum of `write.csv(x, row.names = FALSE, quote = FALSE)`.
"""

from typing import Literal, overload

import pandas as pd

from lawpal_stan._base.environment import bundled
from lawpal_stan._data import check_counts
from lawpal_stan._data.downloads import Source, fetch

__all__ = ["boarding_school", "kikwit_ebola", "sars_hong_kong", "swiss_covid", "wales_flu"]

_GITHUB = "https://raw.githubusercontent.com"
_OUTBREAKS = f"{_GITHUB}/reconverse/outbreaks/3e0ad8fd1317a44760dfdc2d7370e178f3438f36/data"
_SWISS = Source(
    "swiss_agg_data.csv",
    f"{_GITHUB}/charlesm93/disease_transmission_workflow/dfceaa96e38e34c5be56551ceaecedd3679da82f"
    "/data/swiss_agg_data.csv",
    "e2ac915586cd49806ebd3a8366536e2d3e249b33bc0bf6604fe828e5f2980bdd",
)
_KIKWIT = Source(
    "kikwit_ebola_1995.csv",
    f"{_OUTBREAKS}/ebola_kikwit_1995.RData",
    "1dbaa765539e7ac7f03b89d7e2706e4cfaf4d0f40c74fd3ca6dc9e656575da67",
)
_SCHOOL = Source(
    "boarding_school_1978.csv",
    f"{_OUTBREAKS}/influenza_england_1978_school.RData",
    "ce1e83217499aa53a083759f0770b349e015eca192c17e78827f19d52fa6e380",
)
_WALES = Source(
    "wales_flu_1957.csv",
    f"{_GITHUB}/LorenzoRimella/PAL/a63e771d97a0ea71384fb59846f286659615c908"
    "/RealDataExperiments/age_struct/data/flu_data_1957.csv",
    "5e8532f84bb27c92ac60d78cd393e582cbf4581cdf0ad16f593a05249857b567",
)


@overload
def swiss_covid(*, deaths: Literal[False] = False) -> pd.Series: ...
@overload
def swiss_covid(*, deaths: Literal[True]) -> pd.DataFrame: ...
def swiss_covid(*, deaths: bool = False) -> pd.Series | pd.DataFrame:
    """Covid-19 in Switzerland, for 109 days from 24 February 2020, in a population of 8.57 million.

    Swiss Federal Office of Public Health; Grinsztajn, Semenova, Margossian and Riou (2021). It comes from GitHub's
    charlesm93/disease_transmission_workflow, or from `swiss_agg_data.csv` in `LAWPAL_DATA`.

    Args:
        deaths: Whether to add the deaths, by day of death.

    Returns:
        The cases by day of report; or a table of `cases` and `deaths`.

    Example:
        >>> len(lp.datasets.swiss_covid())
        109
    """
    table = _dated(_SWISS).loc["2020-02-24":].rename(columns={"report_dt": "cases", "death_dt": "deaths"})
    counts = check_counts(table[["cases", "deaths"]])
    return counts if deaths else counts["cases"]


def sars_hong_kong() -> pd.Series:
    """SARS in Hong Kong in 2003, in a population of 6.8 million. Cori et al. (2009).

    Returns:
        The cases by day of onset, for days 1 to 107.

    Example:
        >>> int(lp.datasets.sars_hong_kong().sum())
        1467
    """
    return check_counts(pd.read_csv(bundled("data") / "sars_hong_kong_2003.csv", index_col="day"))["cases"]


def kikwit_ebola() -> pd.DataFrame:
    """Ebola in Kikwit in 1995. Khan et al. (1999), by way of the R package outbreaks.

    It comes from GitHub's reconverse/outbreaks, or from `kikwit_ebola_1995.csv` in `LAWPAL_DATA`.

    Returns:
        The daily `onset` and `death`, with NaN on days that were not observed.

    Example:
        >>> list(lp.datasets.kikwit_ebola())
        ['onset', 'death']
    """
    table = _dated(_KIKWIT)
    return check_counts(table[["onset", "death"]].where(table["reporting"], axis="index"))


def boarding_school() -> pd.Series:
    """Influenza among 763 boys in 1978. British Medical Journal (1978), by way of the R package outbreaks.

    It comes from GitHub's reconverse/outbreaks, or from `boarding_school_1978.csv` in `LAWPAL_DATA`.

    Returns:
        The number in bed each day, which is a prevalence.

    Example:
        >>> len(lp.datasets.boarding_school())
        14
    """
    return check_counts(_dated(_SCHOOL)["in_bed"])["in_bed"]


def wales_flu() -> pd.DataFrame:
    """Influenza in a Welsh town in 1957, as used by Whitehouse, Whiteley and Rimella (2023).

    It comes from GitHub's LorenzoRimella/PAL, or from `wales_flu_1957.csv` in `LAWPAL_DATA`.

    Returns:
        Weekly cases in four age groups of 949, 1,690, 3,467 and 1,894 people. Each date is taken as the first day of
            its week.

    Example:
        >>> len(lp.datasets.wales_flu().columns)
        4
    """
    return check_counts(_dated(_WALES, "%d/%m/%Y"))


def _dated(source: Source, date_format: str = "%Y-%m-%d") -> pd.DataFrame:
    return pd.read_csv(fetch(source), index_col=0, parse_dates=True, date_format=date_format)
