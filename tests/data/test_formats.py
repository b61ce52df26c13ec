import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pytest

import lawpal_stan as lp
from lawpal_stan._data.tables import content
from tests.data.helpers import daily, days, values

PLAIN = daily(0, 12, 7)


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


SHEET = [["Date", "Cases"], *([datetime.date(2020, 3, day), count] for day, count in [(1, 0), (2, 12.0), (3, "7")])]
SAME_SERIES = {
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(cases=PLAIN),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "doubled returns": PLAIN.replace("\n", "\r\r\n"),
    "no header": PLAIN.partition("\n")[2],
    "title and no header": "Daily cases\n" + PLAIN.partition("\n")[2],
    "pipes": PLAIN.replace(",", "|"),
    "aligned with spaces": PLAIN.replace(",", "     "),
    "excel's separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "trailing separators in the body": PLAIN.replace(",", ";").replace("\n", ";\n").replace("cases;", "cases"),
    "metadata": "Source,Ministry\nUpdated,2020-04-01\n2020-04-01\nRows,3\n\n" + PLAIN,
    "title with dates": "From,2020-03-01,2020-03-03\n" + PLAIN,
    "title with commas": "Cases, by day, in 2020, all ages\n" + PLAIN + "Source: Ministry, Bern, 2020",
    "units under the header": PLAIN.replace("cases\n", "cases\nISO,persons\n"),
    "hashtags under the header": PLAIN.replace("cases\n", "cases\n#date,#affected\n"),
    "repeated header": PLAIN.replace("12\n", "12\ndate,cases\n"),
    "a header before each row": "".join(f"date,cases\n{line}\n" for line in PLAIN.splitlines()[1:]),
    "a note after the first row": PLAIN.replace("date,", "when,").replace(",0\n", ",0\nRevised,see date below\n"),
    "a stamp": "as_of,date,cases\n2021-01-01,20200301,0\n2021-01-01,20200302,12\n2021-01-01,20200303,7\n",
    "serials under any name": "when,cases\n43891,0\n43892,12\n43893,7\n",
    "empty margin": "".join(f",{line}\n" for line in PLAIN.splitlines()),
    "write.csv": '"","date","cases"\n"1",2020-03-01,0\n"2",2020-03-02,12\n"3",2020-03-03,7\n',
    "write.table": '"date" "cases"\n"1" 2020-03-01 0\n"2" 2020-03-02 12\n"3" 2020-03-03 7\n',
    "dates as row names": '"cases"\n"2020-03-01" 0\n"2020-03-02" 12\n"2020-03-03" 7\n',
    "pandas index": ",date,cases\n0,2020-03-01,0\n1,2020-03-02,12\n2,2020-03-03,7\n",
    "counts first": "cases,date\n0,2020-03-01\n12,2020-03-02\n7,2020-03-03\n",
    "three date columns": "day,month,year,cases\n1,3,2020,0\n2,3,2020,12\n3,3,2020,7\n",
    "note over two lines": 'date,cases,note\n2020-03-01,0,"late,\nsorry"\n2020-03-02,12,\n2020-03-03,7,\n',
    "wide": "place,2020-03-01,2020-03-02,2020-03-03,Total\nNorth,0,12,7,19\nSource: a, b\n",
    "wide from R": "place,X2020.03.01,X2020.03.02,X2020.03.03\nNorth,0,12,7\n",
    "workbook": workbook(About=[["Read me"]], Data=[["Title"], [], *SHEET]),
    "zipped workbook": zipped(book=workbook(Data=SHEET)),
}


@pytest.mark.parametrize("form", SAME_SERIES)
def test_reads_without_options(read, form):
    counts = read(SAME_SERIES[form])
    assert (days(counts), values(counts)) == (["2020-03-01", "2020-03-02", "2020-03-03"], [0, 12, 7])
    assert read.warned == ""


@pytest.mark.parametrize(
    ("encoding", "place"),
    [("cp1252", "Zürich"), ("cp1250", "Łódź"), ("cp1251", "Москва"), ("cp932", "東京都"), ("cp850", "Genève")],
)
def test_a_typed_name_picks_the_code_page(read, encoding, place):
    file = f"date,place,cases\n2020-03-01,{place},4\n2020-03-01,Bern,9\n".encode(encoding)
    assert values(read(file, where={"place": place.upper()})) == [4]


def test_names_in_a_western_code_page_are_kept(read):
    assert read(PLAIN.replace("cases", "Fälle").encode("cp1252")).name == "Fälle"


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n\n", "empty"),
        ("date,cases\n", "no counts"),
        (daily("NA", ""), "no counts"),
        (bytes(range(256)) * 4, "binary"),
        (PLAIN.encode() * 500 + bytes(50), "null bytes"),
        ("\n<!DOCTYPE html>\n<html>2020-03-01,4", "web page"),
        ('[{"date": "2020-03-01"}, {"da', "JSON is cut off"),
        ("%PDF-1.4", "PDF"),
        ("version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (gzip.compress(PLAIN.encode())[:-12], "cut off"),
        (workbook(Data=SHEET)[:2000], "cut off"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "damaged"),
        (PLAIN.encode("utf-16")[:-1], "cut off"),
        (PLAIN + "2020-03-0", "cut off"),
        (PLAIN + "2020-03-04", "cut off"),
        (PLAIN + '2020-03-04,"1,2', "row 5 is never closed"),
        (daily(900, "1,234", 800), "Row 3 has 3 cells"),
        (daily("1,100", "1,234"), "Row 2 has 3 cells"),
        ("date,cases,note\n2020-03-01,900,\n2020-03-02,1,234,\n", "Row 3 has 4 cells"),
        ("date;cases\n2020-03-01;1;9\n2020-03-02;2;8\n", "Row 2 has 3 cells"),
        (PLAIN + "\ndate,deaths\n2020-03-04,1\n", "Row 6 starts a second table"),
        ("1," * 20_000, "the limit"),
        (zipped(cases=PLAIN)[:40] + zipped(cases=PLAIN)[45:], "damaged"),
        ('\n"', "never closed"),
        (zipped(one=PLAIN, two=PLAIN), "2 files"),
        (workbook(North=SHEET, South=SHEET), "--sheet"),
        (workbook(Data=[*SHEET, {"XFD": 1}, *[[1]] * 4000]), "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_refuses_with_the_cause(refusal, file, cause):
    assert cause in refusal(file)


def test_a_last_count_that_may_be_cut_off_is_reported(read):
    read(daily(1200, 1100, 1300, 12).rstrip())
    assert "may be cut off" in read.warned
    read(daily(1200, 1100, 1300, 1250).rstrip())
    assert read.warned == ""


def test_sheets_are_chosen_by_name_number_or_column(read, refusal):
    book = workbook(Cases=SHEET, Deaths=[["date", "deaths"], ["2020-03-01", 2]])
    assert values(read(book, sheet="deaths")) == values(read(book, sheet=2)) == values(read(book, "deaths")) == [2]
    assert 'did you mean "Deaths"' in refusal(book, sheet="Death")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda text: zipped(cases=text)])
def test_size_limits(refusal, monkeypatch, pack):
    monkeypatch.setattr(content, "MOST_BYTES", 1000)
    assert "the limit" in refusal(pack(PLAIN.encode() * 100))


def test_paths_that_are_not_files(tmp_path):
    (tmp_path / "cases.csv").touch()
    with pytest.raises(lp.DataError, match=r'no such file; did you mean "cases\.csv"'):
        lp.read_counts(tmp_path / "case.csv")
    with pytest.raises(lp.DataError, match="folder"):
        lp.read_counts(tmp_path)


def test_a_header_of_two_rows(read):
    assert values(read("Week;Age;\n;0-4;5+\n2020-W12;1;2\n", "5+", date="week")) == [2]


def test_open_files():
    assert (
        values(lp.read_counts(io.StringIO(PLAIN))) == values(lp.read_counts(io.BytesIO(PLAIN.encode()))) == [0, 12, 7]
    )


def test_a_name_merged_over_two_columns_means_neither(read, refusal):
    file = "Date;Cases;;Deaths;\n;total;new;total;new\n2020-03-01;40;4;9;1\n2020-03-02;42;2;9;0\n"
    assert 'no column "Deaths"' in refusal(file, count="Deaths")
    assert values(read(file, "Cases new")) == [4, 2]


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("cases\n1,234\n2,100\n3,050\n", [1234, 2100, 3050]),
        ("cases\n12,0\n13,0\n14,0\n", [12, 13, 14]),
        ("cases\n<4\n5\n7\n", [None, 5, 7]),
        ("cases\n4\n5\n\nSource: the ministry\n", [4, 5]),
        ("# day cases\n1.000000e+00 5.000000e+00\n3.000000e+00 2.000000e+00\n", [5, None, 2]),
        ('"date" "place" "n"\n"1" 2020-03-01 12:00:00 "a \\"b\\" c" 5\n"2" 2020-03-02 12:00:00 "d" 6\n', [5, 6]),
        ('"date,cases"\r\n"2020-03-01,""1,200"""\r\n"2020-03-02,700"\r\n', [1200, 700]),
    ],
)
def test_separators_that_separate_nothing(read, file, expected):
    assert values(read(file)) == expected


def test_a_stray_quote_does_not_swallow_rows(refusal):
    file = 'id,date,note\n1,2020-03-01,"late\n2,2020-03-02,\n3,2020-03-03,"x"\n4,2020-03-04,\n'
    assert "row 2 is not closed" in refusal(file, line_list=True)


def test_a_second_table_under_any_name(refusal):
    assert "second table" in refusal("when,cases\n2020-03-01,9\n2020-03-02,7\n\nwhen,deaths\n2020-03-03,1\n")


def test_a_row_with_another_separator_is_not_a_note(refusal):
    assert 'Row 5: "2020-03-04;9" has another separator' in refusal(PLAIN + "2020-03-04;9\n")
