"""Parquet and JSON give what the same table gives as CSV."""

import gzip
import json

import pandas as pd
import pytest

from tests.data.helpers import days, values

TABLE = pd.DataFrame({"date": ["2020-03-01", "2020-03-02", "2020-03-03"], "place": "01", "cases": [3, None, 1206]})
RECORDS = json.loads(TABLE.to_json(orient="records"))
DOCUMENTS = {
    **{orient: TABLE.to_json(orient=orient) for orient in ("records", "split", "columns", "table")},
    "in a code fence, under a comment": f"```json\n// cases\n{json.dumps(RECORDS)}\n```\n",
    "lines": TABLE.to_json(orient="records", lines=True),
    "milliseconds": TABLE.assign(date=[1583020800000 + 86400000 * day for day in range(3)]).to_json(orient="records"),
    "columns as lists": json.dumps({name: [row[name] for row in RECORDS] for name in TABLE}),
    "rows under a header": json.dumps([list(TABLE), *(list(row.values()) for row in RECORDS)]),
    "Socrata": json.dumps([{key: str(value) for key, value in row.items() if value} for row in RECORDS], indent=1),
    "CKAN": json.dumps({"success": True, "result": {"fields": [{"id": "date"}], "records": RECORDS}}),
    "ArcGIS": json.dumps({"fields": [{"name": "date"}], "features": [{"attributes": row} for row in RECORDS]}),
}


@pytest.mark.parametrize("form", DOCUMENTS)
def test_json(read, form):
    counts = read(DOCUMENTS[form], "cases", where={"place": "01"})
    assert (days(counts)[0], values(counts)) == ("2020-03-01", [3, None, 1206])


def test_json_may_be_packed_marked_or_a_bare_list(read):
    for content in (gzip.compress(DOCUMENTS["lines"].encode()), DOCUMENTS["records"].encode("utf-16")):
        assert values(read(content, "cases")) == [3, None, 1206]
    assert values(read("[3, null, 5]")) == [3, None, 5]
    assert values(read('{"2020-03-01": 3, "2020-03-02": 5}')) == [3, 5]
    assert values(read("[date],[cases]\n2020-03-01,3\n")) == [3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (DOCUMENTS["records"][:-9], "cut off or damaged at line 1"),
        (json.dumps({"cases": RECORDS, "deaths": RECORDS}), 'several lists of records: "cases", "deaths"'),
        ("[" * 100_000, "does not form a table"),
        ('{"a": [1, 2], "b": [1]}', "does not form a table"),
        ("[]", "no rows"),
    ],
    ids=lambda text: text[:20],
)
def test_json_is_refused(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.assign(date=pd.to_datetime(table["date"]).dt.date).astype({"cases": "Int32"}),
        lambda table: table.astype({"date": "datetime64[ms]", "place": "category"}).set_index("date"),
    ],
)
def test_parquet(read, refusal, change):
    pytest.importorskip("pyarrow")
    content = change(TABLE).to_parquet()
    counts = read(content, by="place")
    assert (days(counts)[0], values(counts["01"])) == ("2020-03-01", [3, None, 1206])
    assert "cut off" in refusal(content[:-20])
