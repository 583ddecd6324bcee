"""Tables as people save them give the clean table, or an error that names the cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.step_tests import heater

from pidflow import DataError, SpecificationError
from pidflow.tables import read_table

CLEAN = heater()
CSV = CLEAN.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)
START = pd.Timestamp("2024-01-31 23:59:30")


def stamped(form, start=START):
    return CLEAN.assign(Time=(start + pd.to_timedelta(CLEAN.Time, "s")).dt.strftime(form))


def grouped(thousands, mark):
    swap = str.maketrans({",": thousands, ".": mark})
    return CLEAN.map(lambda number: f"{number:,.6f}".translate(swap))


def edited(line, text):
    return "".join([*LINES[:line], text + "\n", *LINES[line + 1 :]])


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("Q1", "T1"), **options):
        path = tmp_path / "test.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, columns, **options)

    return read


def assert_clean(table, rows=slice(None)):
    found = np.column_stack([table.time.values, *(column.values for column in table.columns)])
    np.testing.assert_allclose(found, CLEAN.to_numpy()[rows], rtol=0, atol=1e-6)


SAME = {
    **{f"separator {s!r}": CLEAN.to_csv(index=False, sep=s) for s in ",;\t| "},
    **{f"decimal comma with {s!r}": CLEAN.to_csv(index=False, sep=s, decimal=",") for s in ",;\t "},
    **{f"line end {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{
        encoding: ("Versuch \N{DEGREE SIGN}C\n" + CSV).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "thousands commas": grouped(",", ".").to_csv(index=False),
    "thousands points": grouped(".", ",").to_csv(index=False, sep=";"),
    "thousands spaces": grouped("\N{NO-BREAK SPACE}", ",").to_csv(index=False, sep=";"),
    "percent signs": CLEAN.assign(Q1=CLEAN.Q1.map("{:g}%".format)).to_csv(index=False),
    "fixed width": CLEAN.to_string(index=False),
    "fixed width with an index": CLEAN.to_string(),
    "fixed width with dates": stamped("%Y-%m-%d %H:%M:%S").to_string(index=False),
    "fixed width with units": CLEAN.set_axis(["Time (s)", "Q1 (%)", "T1 (deg C)"], axis=1).to_string(
        index=False, col_space=14
    ),
    "numpy": "# Time Q1 T1\n" + CLEAN.to_csv(index=False, header=False, sep=" "),
    "index column": CLEAN.to_csv(),
    "text column": CLEAN.assign(Status="Good", Mode="Auto, local").to_csv(index=False, sep=";", decimal=","),
    "titles": "Heater test\nDate,2024-01-31,10:00\nLimits,0,100\n\n" + CSV,
    "groups and units": ",Rig 1,Rig 1\n" + LINES[0] + "s,%,degC\n" + "".join(LINES[1:]),
    "padded names": edited(0, " TIME , q1 ,t1 "),
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "empty rows": "".join([*LINES[:9], "\n", ",,\n", "  \n", *LINES[9:], ",,\n"]),
    "a remark": edited(7, LINES[7].strip() + ",heater on"),
    "a total": CSV + "Total,4300,91000\n",
    "newest first": CLEAN[::-1].to_csv(index=False),
    "shuffled": CLEAN.sample(frac=1, random_state=1).to_csv(index=False),
    "two rows swapped": "".join([*LINES[:8], LINES[9], LINES[8], *LINES[10:]]),
    "overlapping exports": "".join(LINES[:60] + LINES[:1] + LINES[30:]),
    "both sides of the step": "".join([*LINES[:6], "5.0,10.0,960.5\n", *LINES[6:]]),
    **{
        f"epoch by {n:g}": CLEAN.assign(Time=(CLEAN.Time.astype(int) + 1706745570) * n).to_csv(index=False)
        for n in (1, 1000, 10**9)
    },
    **{
        form: stamped(form).to_csv(index=False)
        for form in (
            *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S", "%d/%m/%Y %H:%M:%S"),
            *("%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%d %b %Y %H:%M:%S", "%d-%b-%y %H:%M:%S"),
            *("%b %d, %Y %H:%M:%S", "%H:%M:%S", "%M:%S.0"),
        )
    },
    "one doubtful day": stamped("%d/%m/%Y %H:%M:%S", pd.Timestamp("2024-03-04 10:00")).to_csv(index=False),
    "a date column": "Date," + stamped("%d.%m.%Y,%H:%M:%S").to_csv(index=False).replace('"', ""),
    "clocks change": stamped(
        "%Y-%m-%d %H:%M:%S%z", pd.Timestamp("2024-10-27 00:59:30Z").tz_convert("Europe/Oslo")
    ).to_csv(index=False),
}


@pytest.mark.parametrize("name", SAME)
def test_it_gives_the_clean_table(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize("name", ["titles", "groups and units", "index column", "fixed width", "text column"])
def test_the_signals_are_found_without_their_names(read, name):
    table = read(SAME[name], None)
    assert_clean(table)
    assert [column.name for column in table.columns] == ["Q1", "T1"]


def test_units_come_from_brackets_or_from_a_row(read):
    for name in ("groups and units", "fixed width with units"):
        table = read(SAME[name])
        assert (table.time.unit, table.columns[0].unit) == ("s", "%")


def test_columns_by_number_and_rows_by_interval(read):
    assert_clean(read("".join(LINES[1:]), (2, "3"), time=1))
    assert_clean(read("0,1,2\n" + "".join(LINES[1:]), (2, 3), time=1))
    assert_clean(read(CLEAN[["Q1", "T1"]].to_csv(index=False), sample_time=1))


@pytest.mark.parametrize("cell", ["Bad", "", "#N/A", "NaN", "inf", "I/O Timeout", "about 3", "1_000"])
def test_a_cell_that_is_no_number_is_dropped_and_counted(read, cell):
    frame = CLEAN.astype(object)
    frame.loc[[0, 20], "T1"], frame.loc[30, "Time"] = cell, cell
    for content in (frame.to_csv(index=False), frame.to_string(index=False, col_space=13)):
        table = read(content)
        assert table.dropped == {"no_time": 1, "not_a_number": 2}
        assert list(table.time.values[np.isnan(table.columns[1].values)]) == [0, 20]
        assert np.nansum(table.columns[1].values) == pytest.approx(CLEAN.T1.drop([0, 20, 30]).sum())


DOUBTFUL_DAYS = stamped("%d/%m/%Y %H:%M:%S", pd.Timestamp("2024-03-04 23:59:30")).to_csv(index=False)
THREE_DECIMALS = "Time;Q1;T1\n0;1;1,234\n1;2;1,250\n2;2;1,300\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (LINES[0], "no rows with two or more numbers"),
        (b"\xd0\xcf\x11\xe0\0\0rest", "Save it as CSV or xlsx"),
        (b"PK\x03\x04broken", "not a sound xlsx"),
        (edited(0, "Time,Q1,T2"), "no column 'T1'.*It has: 'Time', 'Q1', 'T2'"),
        (edited(0, "Time,Q1,T1,T1"), "columns 3 and 4 are all called 'T1'"),
        (edited(0, "T,Q1,T1"), "which column is the time.*sample_time="),
        ("".join(LINES[1:]), "no names, so give a number from 1 to 3"),
        (edited(9, "8,50,965,9"), "row 10 has more values"),
        (edited(9, '8,"50,965.9'), "line 10 opens a quotation"),
        (
            CSV.replace(",", ";").replace("960.5\n1", "960,5\n1"),
            "'960,5' in row 2, whose decimal mark differs",
        ),
        (THREE_DECIMALS, "'1,234' in row 2.*decimal=','"),
        ("Time;Q1;T1\n0;1;990\n1;2;1.250\n2;2;1.300\n", "'1.250' in row 3.*thousands"),
        (DOUBTFUL_DAYS, "day or the month first.*day_first="),
        (stamped("%M:%S").to_csv(index=False), "time_unit='s' if they are minutes and seconds"),
        (stamped("%Y-%m-%d %H:%M").to_csv(index=False), "same time in many rows"),
        (CLEAN.assign(Time=45322 + CLEAN.Time / 86400).to_csv(index=False), "spreadsheet's date"),
        (pd.concat([CLEAN, CLEAN + 0.5]).to_csv(index=False), "goes back in row 92"),
        (CLEAN.assign(T1="Bad").to_csv(index=False), "'T1' is mostly not numbers, such as 'Bad' in row 2"),
        (CLEAN.assign(T1="").to_csv(index=False), "'T1' has no values"),
    ],
    ids=lambda given: repr(given)[:30],
)
def test_what_is_ambiguous_or_broken_is_named(read, content, message):
    with pytest.raises(DataError, match=f"test.csv: .*{message}"):
        read(content)


def test_an_option_settles_each_doubt(read):
    assert_clean(read(DOUBTFUL_DAYS, day_first=True))
    assert_clean(read(stamped("%M:%S").to_csv(index=False), time_unit="s"))
    assert read(THREE_DECIMALS, decimal=",").columns[1].values[0] == 1.234
    assert read(THREE_DECIMALS, decimal=".").columns[1].values[0] == 1234
    with pytest.raises(SpecificationError, match="not both"):
        read(CSV, time="Time", sample_time=1)


def test_dataframes():
    dates = START + pd.to_timedelta(CLEAN.Time, "s")
    for frame in (
        CLEAN,
        CLEAN.set_index("Time"),
        CLEAN.astype(str),
        CLEAN.convert_dtypes(),
        CLEAN[["Q1", "T1"]].set_axis(dates.rename(None).dt.tz_localize("UTC")),
        CLEAN.assign(Time=dates - START),
        stamped("%d.%m.%Y %H:%M:%S"),
    ):
        assert_clean(read_table(frame, ["Q1", "T1"]))
        assert_clean(read_table(frame, None))
    assert_clean(read_table(pd.DataFrame(CLEAN.to_numpy()), [1, 2], time=0))


@pytest.mark.parametrize(
    "clock",
    [
        float,
        lambda s: START.to_pydatetime() + datetime.timedelta(seconds=s),
        lambda s: datetime.timedelta(seconds=s),
    ],
)
def test_workbooks(tmp_path, clock):
    book, path = openpyxl.Workbook(), tmp_path / "test.XLSX"
    book.active.append(["Notes on the test"])
    page = book.create_sheet("Run 1")
    for row in (
        ["Heater"],
        [],
        [None, *CLEAN.columns],
        *([None, clock(t), q, y] for t, q, y in CLEAN.to_numpy().tolist()),
    ):
        page.append(row)
    book.save(path)
    assert_clean(read_table(path, ["Q1", "T1"]))
    book.copy_worksheet(page).title = "Run 2"
    book.save(path)
    with pytest.raises(DataError, match=r"which sheet.*'Run 1', 'Run 2'"):
        read_table(path, ["Q1", "T1"])
    assert_clean(read_table(path, ["Q1", "T1"], sheet="run 2"))
    assert_clean(read_table(path, ["Q1", "T1"], sheet=2))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(501 * 10**6)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "")
        archive.filelist[0].file_size = 600 * 10**6
    for name, message in (
        ("big.csv", "it is 501 MB"),
        ("big.xlsx", "unpacked it is 600 MB"),
        ("none", "no such file"),
        (".", "a folder"),
    ):
        with pytest.raises(DataError, match=message):
            read_table(tmp_path / name, None)
