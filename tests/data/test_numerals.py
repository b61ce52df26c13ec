import pytest

from tests.data.helpers import daily, values


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["7.706", "12"], [7706, 12]),
        (";", ["7.706", "1.000"], [7706, 1000]),
        (";", ["1.234,0", "12,0"], [1234, 12]),
        (";", ["1,234", "850"], [1234, 850]),
        (",", ['"7,706"', "12.0"], [7706, 12]),
        (",", ['"7,706"', "12"], [7706, 12]),
        (",", ["12.000", "5.000"], [12, 5]),
        (",", ["998", "1.000"], [998, 1000]),
        (",", ["1.234.567", "7.706"], [1234567, 7706]),
        (",", ['"1,23,456"', "1e+05"], [123456, 100000]),
        ("\t", ["7 706", "7\u202f706", "7'706", "7’706"], [7706] * 4),
        (",", ["+5", "−2", "007", "12*", "13²", "１２"], [5, -2, 7, 12, 13, 12]),
    ],
)
def test_numbers(read, delimiter, cells, expected):
    assert values(read(daily(*cells, delimiter=delimiter))) == expected


@pytest.mark.parametrize(("delimiter", "cells"), [(",", ["2.125", "3"]), (",", ["1.234", "2.345"]), (";", ["12.000"])])
def test_a_mark_in_doubt_is_refused(read, refusal, delimiter, cells):
    file = daily(*cells, delimiter=delimiter)
    assert "--decimal" in refusal(file)
    assert read(file, decimal=",").iloc[0] == int(cells[0].replace(".", ""))


def test_other_columns_and_regions_show_the_decimal_mark(read):
    assert values(read('date,cases,rate\n2020-03-01,7.706,"1,5"\n', "cases")) == [7706]
    file = "date\tplace\tcases\n2020-03-01\tA\t7.706\n2020-03-01\tB\t850\n"
    assert values(read(file, where={"place": "A"})) == [7706]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("twelve", "not a number"),
        ("12 cases", "not a number"),
        ("5%", "not a number"),
        ("1 2", "not a number"),
        ("TRUE", "not a number"),
        ("inf", "not a number"),
        ("2.5", "not a whole number"),
        ("0.125", "not a whole number"),
        ("1e999", "too large"),
    ],
)
def test_a_bad_count_is_named_with_its_row(refusal, cell, cause):
    message = refusal("A title\n\n" + daily(3, cell, 4))
    assert f'Row 5 (2020-03-02): "{cell}"' in message
    assert cause in message


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "X", "-", ".", "NaN", None])
def test_missing_is_not_zero_and_is_reported(read, mark):
    assert values(read(daily(0, mark, 4))) == [0, None, 4]
    assert "2020-03-02" in read.warned


@pytest.mark.parametrize("mark", ["<4", "≤ 5", "*", "1-4", "[c]"])
def test_suppressed_cells_are_missing_and_keep_their_place(read, mark):
    assert values(read(daily(mark, 9, mark))) == [None, 9, None]
    assert "2 suppressed cells" in read.warned


def test_marks_of_the_users_own(read):
    assert values(read(daily(3, -999, "pending", 4), missing=[-999, "Pending"])) == [3, None, None, 4]


def test_a_number_that_marks_missing_matches_however_it_is_written(read):
    assert values(read(daily("3.0", "9999.0", "4.0"), missing=9999)) == [3, None, 4]
