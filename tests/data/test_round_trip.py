"""A series written in any mix of forms reads back the same."""

import csv
import datetime
import gzip
import io
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lawpal_stan as lp
from tests.data.helpers import daily, values

pytestmark = pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

DAY_FORMS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%d %B %Y",
    "%b %d, %Y",
    "%Y%m%d",
    "%Y-%m-%dT18:00:00",
    "serial",
]
WEEK_FORMS = ["%G%V", "%G-W%V"]
NUMBER_FORMS = {
    "plain": str,
    "point": "{}.0".format,
    "comma": "{},0".format,
    "english": "{:,}".format,
    "german": lambda number: f"{number:,}".replace(",", "."),
    "swiss": lambda number: f"{number:,}".replace(",", "'"),
    "french": lambda number: f"{number:,}".replace(",", "\xa0"),
}
counts = st.integers(0, 30) | st.integers(0, 2_000_000)
# Fourteen periods always hold a day above 12, and the 500 shows that "1.234" is not a small number.
series = st.builds(
    lambda middle, last: [0, 500, *middle, last], st.lists(counts | st.none(), min_size=20, max_size=40), counts
)


def label(day, form):
    return str((day - datetime.date(1899, 12, 30)).days) if form == "serial" else day.strftime(form)


def table(shape, labels, cells):
    """The rows of a file, header first, and the options that it needs."""
    if shape == "plain":
        return [["Date", "Fälle"], *zip(labels, cells, strict=True)], {}
    options = {"where": {"place": "zürich, city"}}
    if shape == "wide":
        return [["Place", *labels], ["Zürich, City", *cells], ["Bern", *["1"] * len(cells)]], options
    rows = [
        row
        for day, cell in zip(labels, cells, strict=True)
        for row in (["Zürich, City", day, cell, "2"], ["Bern", day, "1", "3"])
    ]
    return [["Place", "Date", "Fälle", "Tests"], *rows], options | {"count": "fälle"}


@seeded
@given(series, st.dates(datetime.date(1990, 1, 1), datetime.date(2025, 1, 1)), st.integers(0, 2**32))
def test_any_mix_of_forms(expected, first, seed):
    pick = random.Random(seed)
    step = pick.choice([1, 7])
    first -= datetime.timedelta(first.weekday())
    dates = [first + datetime.timedelta(step * row) for row in range(len(expected))]
    date_form = pick.choice(DAY_FORMS + WEEK_FORMS * (step == 7))
    number_form, mark = NUMBER_FORMS[pick.choice(list(NUMBER_FORMS))], pick.choice(["", "NA", "X", "<4"])
    shape = pick.choice(["plain", "long", "wide"])
    cells = [mark if count is None else number_form(count) for count in expected]
    (header, *body), options = table(shape, [label(day, date_form) for day in dates], cells)
    if pick.random() < 0.5:
        pick.shuffle(body)
    title = pick.choice([[], [["Cases, by day"], []], [["Updated", "2025-06-01"]]])
    notes = pick.choice([[], [[], ["Source: the ministry, 2025"]]])
    pad = pick.choice(["{}", " {} "]).format
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=pick.choice(",;\t"),
        lineterminator=pick.choice(["\n", "\r\n"]),
        quoting=pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    writer.writerows([*title, *([pad(cell) for cell in row] for row in [header, *body]), *notes])
    file = text.getvalue().encode(pick.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))

    read = lp.read_counts(io.BytesIO(pick.choice([bytes, gzip.compress])(file)), **options)

    assert (list(read.index.date), values(read), read.attrs["period_days"]) == (dates, expected, step)


@settings(seeded, max_examples=50)
@given(series)
def test_each_increase_is_the_sum_over_its_span(reported):
    truth = np.array([7 if count is None else count for count in reported])
    totals = ["" if count is None else total for count, total in zip(reported, truth.cumsum(), strict=True)]
    read = lp.read_counts(io.StringIO(daily(*totals)), cumulative=True)
    spans = read.attrs["spans"].get("", {})
    for row in np.flatnonzero(read.notna()):
        assert read.iloc[row] == truth[row + 1 - spans.get(str(read.index[row].date()), 1) : row + 1].sum()
    assert read.sum() == truth.sum()


@settings(seeded, max_examples=50)
@given(st.lists(st.integers(-20, 30), max_size=20))
def test_taking_back_matches_doing_it_case_by_case(later):
    cells = [400, *later]
    cases = []
    for day, count in enumerate(cells):
        cases = cases + [day] * count if count >= 0 else cases[:count]
    read = lp.read_counts(io.StringIO(daily(*cells)), negatives="take-back")
    assert values(read) == [cases.count(day) for day in range(len(cells))]


@seeded
@given(st.integers(0, 2**32))
def test_a_damaged_file_gives_counts_or_a_message(seed):
    pick = random.Random(seed)
    file = bytearray(
        pick.choice([daily(3, 1, 4, 1), "a;1/13/20;1/14/20\nx;1;2\n", "year week n\n2020 1 3\n2020 2 4\n"]).encode()
    )
    for _ in range(pick.randint(1, 6)):
        at = pick.randrange(len(file) + 1)
        file[at : at + pick.choice([0, 1, 5])] = pick.choice([b"", *(bytes([byte]) for byte in b'",;\n\t 09-./Wx\xe4')])
    options = pick.choice([{}, {"cumulative": True}, {"irregular": True}, {"line_list": True}, {"sum_rows": True}])
    try:
        read = lp.read_counts(io.BytesIO(file), **options)
    except lp.DataError:
        return
    assert read.index.is_monotonic_increasing and (read.dropna() % 1 == 0).all()
