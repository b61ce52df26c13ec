"""Real downloads, against readings that were worked out independently. They are found through LAWPAL_DATA."""

import json
import os
from pathlib import Path

import pytest

import lawpal_stan as lp

ANSWERS = Path(os.environ.get("LAWPAL_DATA", "")) / "answers.json"
NO_FILES = pytest.param(None, marks=pytest.mark.skip(reason="LAWPAL_DATA does not hold the agencies' files"))


@pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
@pytest.mark.parametrize(
    "answer",
    json.loads(ANSWERS.read_text(encoding="utf-8")) if ANSWERS.is_file() else [NO_FILES],
    ids=lambda answer: answer and f"{answer['file']}-{answer['count']}",
)
def test_agency_file(answer):
    options = {name: answer[name] for name in ("count", "date", "where", "cumulative", "sheet", "sum_rows")}
    counts = lp.read_counts(ANSWERS.parent / answer["file"], **options)
    found = {
        "periods": len(counts),
        "sum": counts.sum(),
        "negatives": (counts < 0).sum(),
        "missing": counts.isna().sum(),
    }
    if answer["first"]:
        first, last = counts.index[[0, -1]].strftime("%Y-%m-%d")
        found |= {"first": first, "last": last, "step_days": counts.attrs["period_days"]}
    assert found == {name: answer[name] for name in found}
