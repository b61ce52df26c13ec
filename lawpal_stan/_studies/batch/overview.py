"""The overview of a batch: a CSV table of all regions, and an index page that links to each region's report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from lawpal_stan._base.files import write_csv
from lawpal_stan._model import Model
from lawpal_stan._posterior.checks.verdict import PASSES
from lawpal_stan._studies.batch.store import INDEX, TABLE
from lawpal_stan._views.html import write_page

# The statuses of a region that has a fit.
FITTED = ("converged", "not converged")
# The style in which the index page shows each status or verdict. `tally` lists the statuses in this order.
_TONES = {
    "passes": "good",
    "not checked": "caution",
    "converged": "plain",
    "strains the priors": "caution",
    "misses the counts": "caution",
    "not converged": "caution",
    "no cases": "plain",
    "timed out": "bad",
    "failed": "bad",
}
# The most parameters on the index page, which keeps it to about a screen's width. The CSV table has them all.
_MOST_SHOWN = 8


def tally(table: pd.DataFrame) -> str:
    """Say in a sentence or two how many regions had each status, and how many converged but got a bad verdict."""
    counts = table["status"].value_counts()
    parts = [f"{counts[status]:,} {status}" for status in _TONES if status in counts]
    faults = table["verdict"][table["status"] == "converged"].value_counts().drop(PASSES, errors="ignore")
    doubts = "".join(f' Of the converged, {count:,} got the verdict "{fault}".' for fault, count in faults.items())
    regions = "regions" if len(table) > 1 else "region"
    return f"{len(table):,} {regions}: {', '.join(parts)}.{doubts}"


def write_overview(table: pd.DataFrame, model: Model, root: Path) -> None:
    """Write the table and the index page into the batch's folder."""
    write_csv(table, root / TABLE, errors="replace")
    parameters = [column.removesuffix(" mean") for column in table if column.endswith(" mean")]
    shown = parameters[:_MOST_SHOWN]
    write_page(
        "batch_index.html",
        root / INDEX,
        title=f"{model.title or 'Fits'} by region",
        tally=tally(table),
        likelihoods=table["likelihood"].dropna().unique().tolist(),
        parameters=shown,
        left_out=len(parameters) - len(shown),
        regions=[_index_row(name, row, shown, root) for name, row in table.to_dict("index").items()],
    )


def _index_row(name: str, row: dict[str, Any], parameters: list[str], root: Path) -> dict[str, Any]:
    """Return what the index page shows of one region. It links to the report, or else to the summary."""
    fitted = row["status"] in FITTED
    outcome = row["status"] if pd.isna(row["verdict"]) else row["verdict"]
    pages = [f"{row['folder']}/{file}" for file in ("report.html", "summary.csv")] if fitted else []
    return {
        "name": name,
        "link": next((page for page in pages if (root / page).exists()), None),
        "status": outcome,
        "tone": _TONES[outcome],
        "message": row["message"],
        "totals": ["" if pd.isna(row[column]) else f"{row[column]:,}" for column in ("population", "reported")],
        "estimates": [
            [_rounded(row[f"{parameter} {what}"]) for what in ("mean", "eti90_lb", "eti90_ub")] if fitted else None
            for parameter in parameters
        ],
    }


def _rounded(value: float) -> str:
    """Format an estimate to three significant digits, keeping trailing zeros. From 100 up it is written in full."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:#.3g}"
