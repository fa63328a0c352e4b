"""A file as people save it reads as the clean one does, or gets a message that says where the fault is."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from spca_nb.files.readers import read_samples
from spca_nb.files.reading import LIMITS, Reading

NAMES = ["Größe", "income", "age"]
VALUES = [[1.75, 2400.5, 31], [-1.5, 980.25, 45], [1.625, 12100.75, 28], [0.5, 3050.5, 52], [2.25, 1800.25, 39]]
HEADER = "Größe,income,age\n"
BODY = "".join(",".join(map(str, row)) + "\n" for row in VALUES)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def beside(text, before=None, after=None):
    """`text` with a column added on the left or the right."""
    columns = [column for column in (before, text.splitlines(), after) if column]
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


LABELLED = beside(CLEAN, before=["who", *"ABCDE"])


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def zipped(text):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", text)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        notes = []
        samples = read_samples(path, Reading(**options), notes.append)
        return samples.values.tolist(), samples.names, "\n".join(notes)

    return read


SAME = {
    "clean": (CLEAN, ""),
    **{name: (CLEAN.encode(name), "") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "cp1252": (CLEAN.encode("cp1252"), "cp1252"),
    "accents apart": (CLEAN.replace("ö", "o\u0308"), ""),
    **{f"line ends {end!r}": (CLEAN.replace("\n", end), "") for end in ("\r", "\r\n", "\r\r\n", "\n \n", ",\n,,,\n")},
    **{f"separator {mark!r}": (CLEAN.replace(",", mark), "") for mark in ("\t", ";", "|", " , ", ",\t", "   ")},
    "decimal commas": (GERMAN, ""),
    "thousands points": (GERMAN.replace("12100", "12.100").replace("2400", "2.400"), ""),
    "thousands spaces": (GERMAN.replace("12100", "12\u202f100"), ""),
    "thousands commas": (CLEAN.replace("12100.75", '"12,100.75"'), ""),
    "accounts": (CLEAN.replace("-1.5", "(1.50)").replace("980.25", "$980.25").replace("\n0.5", "\n50%"), ""),
    "title": ("Survey, spring\nRows,5\n\n" + CLEAN, "2 row(s) above"),
    "separator line": ("sep=;\n" + GERMAN, "above"),
    "groups above the names": ("body,money,money\n" + CLEAN, "Read row 2"),
    "units": (HEADER + "m,EUR,years\n" + BODY, "units"),
    "dashes for units": (HEADER + "-,-,-\n" + BODY, "units"),
    "footnote": (CLEAN + "\nSource: the survey\n", "a note below"),
    "comment": (CLEAN.replace("0.5,3050", "# second day\n0.5,3050"), "comment"),
    "named total": (LABELLED + "Mean,0.925,4066.45,39\n", "summary"),
    "bare total": (CLEAN + "4.625,20332.25,195\n", "summary"),
    "row names": (LABELLED, "column 1 ('who'): text"),
    "row names like numbers": (beside(CLEAN, before=["gene", "Actb", "2310009E13", "Gapdh", "1_2", "Xist"]), "text"),
    "pandas index": (beside(CLEAN, before=["", *range(5)]), "row names"),
    "R row names": (HEADER + beside(BODY, before=range(1, 6)), "one cell short"),
    "identifiers": (beside(CLEAN, before=["Patient ID", 907, 12, 5, 88, 61]), "row names"),
    "class numbers": (beside(CLEAN, after=["class", 0, 1, 1, 0, 2]), "class labels"),
    "dates": (beside(CLEAN, after=["day", *(f"0{day}.01.2024" for day in range(1, 6))]), "text"),
    "empty column": (beside(CLEAN, after=["notes", *[""] * 5]), "('notes'): no values"),
    "line break in a label": (LABELLED.replace("B,", '"B,\nlate",'), "text"),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "zip": (zipped(CLEAN), ""),
    "workbook": (workbook(data=[NAMES, *VALUES]), ""),
    "workbook with notes": (
        workbook(
            notes=[["Made in", 2024]],
            data=[[], [None, "day", *NAMES], *([None, datetime.date.max, *row] for row in VALUES)],
        ),
        "sheet 'data'",
    ),
    "workbook of text": (workbook(data=[line.split(";") for line in GERMAN.splitlines()]), ""),
}


@pytest.mark.parametrize("case", SAME)
def test_reads_as_the_clean_file_does(read, case):
    content, note = SAME[case]
    values, names, notes = read(content)
    assert (values, names) == (VALUES, NAMES)
    assert note in notes if note else not notes


REFUSED = {
    "stray word": (CLEAN.replace("980.25", "n.d."), r"Row 3, column 2 \('income'\) holds 'n.d.'.*--missing"),
    "stray word in the first row": (CLEAN.replace("1.75", "tall"), r"Row 2, column 1 \('Größe'\)"),
    "stray word in the last row": (CLEAN.replace("39", "old"), r"Row 6, column 3"),
    "mostly one stray word": (beside(CLEAN, after=["lead", "<1", "<1", "<1", 2.5, "<1"]), r"Row 2, column 4"),
    "empty cell after a title": ("Survey\n\n" + CLEAN.replace("45", ""), r"Row 5, column 3 \('age'\) is empty"),
    "a sample with no values": (LABELLED.replace("1.75,2400.5,31", "NA,NA,NA"), "Row 2, column 2"),
    "units in cells": (beside(CLEAN, after=["girth", *(f"{size}.5 cm" for size in range(5))]), "units in column 4"),
    "infinity": (CLEAN.replace("45", "inf"), "holds 'inf'"),
    "cut short": (CLEAN[:-8], r"only 2 cell\(s\) in row 6"),
    "unquoted thousands": (CLEAN.replace("12100", "12,100"), "more cells in row 4"),
    "open quote": (LABELLED.replace("B", '"B'), "Row 3 has a cell that does not end"),
    "both decimal marks": (GERMAN.replace("1,75", "1.75"), "Row 2, column 1 .* with a decimal point"),
    "no numbers": (HEADER, "No row of the file holds two numbers"),
    "one row": (HEADER + "1,2,3", "at least two"),
    "one column": ("a\n1.5\n2.5\n", "at least two"),
    "empty": ("", "empty"),
    "damaged gzip": (gzip.compress(CLEAN.encode())[:-12], "not a readable compressed file"),
    "damaged xls": (b"\xd0\xcf\x11\xe0" + bytes(100), "not a readable .xls"),
    "damaged workbook": (workbook(data=VALUES)[:-50], "not a readable zip archive or .xlsx"),
    "npy with a gap": (npy([[1, 2], [3, np.nan]]), "Row 2, column 2 is empty"),
    "npy of objects": (npy(np.array([[None, 1]])), "Python objects"),
    "npy cut short": (npy(VALUES)[:-8], "cut short"),
    "npy of one dimension": (npy([1, 2]), "2-D"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_faulty_file_is_refused_with_its_cause(read, case):
    content, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "option", "choice", "first_row"),
    [
        ("a;b\n1.234;7\n2.500;5\n", "decimal", "comma", [1234, 7]),
        ("a;b\n1.234;7\n2.500;5\n", "decimal", "point", [1.234, 7]),
        ("a\tb\n1,234\t7\n2,500\t5\n", "decimal", "point", [1234, 7]),
        ("10,20,30\n5,3,9\n7,1,4\n", "header", 0, [10, 20, 30]),
        ("10,20,30\n5,3,9\n7,1,4\n", "header", 1, [5, 3, 9]),
        ("1.5,oops,2.5\n5,3,9\n7,1,4\n", "header", 1, [5, 3, 9]),
        ("рост,вес\n1,7\n2,5\n".encode("cp1251"), "encoding", "cp1251", [1, 7]),
        (workbook(one=[[1, 7], [2, 5]], two=[NAMES, *VALUES]), "sheet", "two", VALUES[0]),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isalpha() else "",
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, choice, first_row):
    with pytest.raises(ValueError, match=f"--{option}"):
        read(content)
    assert read(content, **{option: choice})[0][0] == first_row


@pytest.mark.parametrize(
    "content", [BODY, npy(VALUES), npy(np.asfortranarray(VALUES, ">f4"))], ids=["csv", "npy", "f4"]
)
def test_a_table_without_names_keeps_its_first_row(read, content):
    assert read(content)[:2] == (VALUES, ["x0", "x1", "x2"])


def test_commas_between_cells_mean_that_commas_inside_them_mark_thousands(read):
    assert read('a,b\n"1,234",7\n250,5\n')[0] == [[1234, 7], [250, 5]]


def test_ignore_takes_a_name_or_a_number(read):
    assert read(CLEAN.replace("45", "old"), ignore=["age"])[1] == read(CLEAN, ignore=["3"])[1] == NAMES[:2]
    with pytest.raises(ValueError, match="no column has that name"):
        read(CLEAN, ignore=["height"])


@pytest.mark.parametrize("transpose", [False, True])
def test_gaps_are_kept_for_filling_and_dropped_by_sample(read, transpose):
    rows = [line.split(",") for line in beside(LABELLED.replace("45", "?"), after=["site", *"nnssn"]).splitlines()]
    text = "\n".join(map(",".join, zip(*rows, strict=True) if transpose else rows))
    assert read(text, transpose=transpose, missing="drop")[:2] == ([VALUES[0], *VALUES[2:]], NAMES)
    assert read(text, transpose=transpose, missing="mean")[0][1] == pytest.approx([-1.5, 980.25, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("bytes of text", CLEAN),
        ("bytes of text", workbook(data=VALUES)),
        ("cells", CLEAN),
        ("cells", workbook(data=VALUES)),
        ("numbers", npy(VALUES)),
    ],
    ids=["text bytes", "workbook bytes", "text cells", "workbook cells", "npy"],
)
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit, content):
    monkeypatch.setitem(LIMITS, limit, 10)
    with pytest.raises(ValueError, match=f"more than 10 {limit}, which is the limit"):
        read(content)
