"""Do nowcasts of weekly counts cover as they should? Backtest them on the vintages of three forecast hubs' seasons.

    python workflows/weekly_nowcasts.py

Each state's newest week is nowcast at each release, and scored against what it was 35 days after it ended.

LAWPAL_DATA must hold vintages.csv in flusight/2023_24 and flusight/2024_25, from cdcepi/FluSight-forecast-hub, and in
hubs/covid_2025_26, from CDCgov/covid19-forecast-hub.
"""

import warnings
from collections.abc import Sequence

import pandas as pd
from _shared import data_path, parse_options, show

import lawpal_stan as lp

SEASONS = {
    "Influenza, 2023–24": "flusight/2023_24",
    "Influenza, 2024–25": "flusight/2024_25",
    "Covid-19": "hubs/covid_2025_26",
}
MAX_DELAY = 35
EVERY_RELEASE = 1_000


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    parts = {}
    for name, folder in list(SEASONS.items())[: 1 if options.quick else None]:
        table = pd.read_csv(data_path(f"{folder}/vintages.csv"), dtype={"location": str}).query("location != 'US'")
        origins = 2 if options.quick else EVERY_RELEASE
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lp.LawpalWarning)  # of the gaps in these files, and of early origins
            scores = lp.nowcasts.backtest(
                table.round(), MAX_DELAY, origins, count="value", by="location", dates_mark="last", seed=1
            )
        parts[name] = scores[scores["age"] == scores.groupby("origin")["age"].transform("min")]
    scores = pd.concat(parts, names=["season", None])
    scores.to_csv(options.out / "scores.csv")
    # Counts are whole, and often equal an end of their interval. So its level should lie between these two shares.
    scores["inside_50"] = (scores["25%"] < scores["observed"]) & (scores["observed"] < scores["75%"])
    by_season = scores.groupby("season", sort=False)
    summary = (
        by_season[["uncorrected", "wis", "inside_50", "cover_50", "cover_90"]].mean().assign(counts=by_season.size())
    )
    show(summary)
    return summary


if __name__ == "__main__":
    main()
