"""One small table, saved in many ways. Every test runs on both routes: that of small files, and that of large."""

import numpy as np
import openpyxl
import pytest

from jgibbs._tables import sources, text
from jgibbs._tables.sources import Options
from jgibbs._tables.table import Table

CLEAN = "batch,yield\n01,1545.5\n1,-0.25\nCafé,\n10,7\n"
LABELS, VALUES = ["01", "1", "Café", "10"], [1545.5, -0.25, np.nan, 7]


@pytest.fixture(params=[2**20, 0], ids=["small", "large"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "LARGE", request.param)

    def read(content, label="batch", **options):
        path, read.said = tmp_path / "table", []
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = Table(str(path), ["yield"], [label] * bool(label), Options(**options), read.said.append)
        return label and table.labels(label), table.numbers("yield")

    return read


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


ROWS = [["batch", "yield"], ["01", 1545.5], [1, -0.25], ["Café", None], [10, "7"]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": SEMICOLONS,
    "Excel's hint": "sep=;\n" + SEMICOLONS,
    "thousands": CLEAN.replace("1545.5", '"1,545.5"'),
    "German thousands": SEMICOLONS.replace("1545", "1.545"),
    "French thousands": SEMICOLONS.replace("1545", "1\u202f545"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "title": "Yield\nOf dye, by batch; 1957\n\n" + CLEAN,
    "padded title": "Dyestuff;\n;\n" + SEMICOLONS,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,\n  \n"),
    "spaces": CLEAN.replace(",", " ,\u00a0 ").replace("\n", " \n "),
    "letter case": CLEAN.replace("batch,yield", "BATCH,Yield"),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").replace("yield,,", "yield"),
    "other columns": 'note,batch,yield\n"a,\nb",01,1545.5\n,1,-0.25\nx,Café,\n,10,7\n',
    **{
        f"missing as {word}": CLEAN.replace("é,", f"é,{word}")
        for word in ("NA", "n/a", "#N/A", "NaN", "NULL", ".", "-", "None")
    },
    "workbook": workbook(ROWS),
    "workbook with a title and notes": workbook(
        [["See the next sheet"]], [[], ["Yield"], *[[None, *row] for row in ROWS]]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_result(form, read):
    labels, values = read(FORMS[form])
    assert labels.tolist() == LABELS
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('batch,yield\na,"1,234"\nb,5\n', {"decimal": "point"}, [1234, 5]),
        ('batch,yield\na,"1,234"\nb,5\n', {"decimal": "comma"}, [1.234, 5]),
        ('batch,yield\na,"1,234"\nb,5.5\n', {}, [1234, 5.5]),
        ("batch,yield\na,1.234\nb,5\n", {}, [1.234, 5]),
        ("batch;yield\na;1,234\nb;5\n", {}, [1.234, 5]),
        ("batch;yield\na;1.234\nb;5\n", {"decimal": "comma"}, [1234, 5]),
        ("batch;yield;x\na;1.234;0.5\nb;5;1\n", {}, [1.234, 5]),
        ("batch,yield\na,-999\nb,5\n", {"missing": ["-999"]}, [np.nan, 5]),
        ("batch,yield\na,TRUE\nb,no\n", {}, [1, 0]),
        ("batch,yield\na,1\nb,-Inf\nTotal,3\n", {"last_row": 3}, [1, -np.inf]),
        ("batch,yield\nbatch,yield\na,1e3\n", {"header_row": 2}, [1000]),
        ("yield\n1,5\n2,25\n", {"label": None}, [1.5, 2.25]),
        (workbook(ROWS, [ROWS[0], ["a", 1.234]]), {"sheet": "sheet2"}, [1.234]),
    ],
)
def test_what_the_file_or_an_option_settles(content, options, values, read):
    np.testing.assert_array_equal(read(content, **options)[1], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            '\nbatch,yield\na,5\nb,"1,234"\n',
            "Row 4 of column 'yield' holds '1,234'.* --decimal point .* --decimal comma",
        ),
        ("batch\tyield\na\t1,234\n", "Row 2 .* --decimal"),
        ("batch;yield\na;1.234\nb;5\n", "Row 2 .* --decimal"),
        ("batch;yield\na;1,5\nb;2.5\n", "Row 3 .* at odds with that of '1,5'"),
        ("batch,yield\na,1\nb,2,5\n", "Row 3 has more cells"),
        ("batch,yield\n1,a,1\n2,b,2\n", "Row 2 has more cells"),
        ("batch,yield\n" + "a,1\n" * 300 + "b,2,,5\n", "stray delimiter"),
        ('batch,yield\n"a,1\nb,2\n', "quotation mark"),
        ("batch,yield\na,<0.5\n", "Row 2 .* not a number"),
        ("batch,yield\na,1_0\n", "not a number"),
        ("batch,yield\na,1\nb,2\nTotal,3\n", "Row 4 says 'Total'.* --last-row 3"),
        ("batch,yield,Yield ,yield\na,1,2,3\n", r"columns \[2, 4\] are all called"),
        ("Title\nbatch,yeild\na,1\n", r"nearest names are \['yeild'\]"),
        ("batch,yield\n", "no rows"),
        ("", "empty"),
        ("id,batch,yield\n1,a,1\nMean,a,1\nSD,a,0\nMin,a,1\nMax,a,1\n", "Row 3 says 'Mean'"),
        ('batch,yield,note\na,1,"\na,2,ok\nb,3,"\n', "ditto marks"),
        ("batch,yield\né,1\nüö,2\n".encode() + b"\xe9,3\n", "stray byte in line 4"),
        (bytes(range(256)) * 2, "neither text nor a workbook|not text"),
        (b"PK\3\4 cut off", "damaged"),
        (workbook(ROWS, ROWS), "Choose one with --sheet"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "",
)
def test_doubts_name_their_place_and_the_remedy(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_numeric_labels_are_in_numerical_order_and_none_is_a_label(read):
    for name in ("batch", "2020"):
        assert list(read(f"{name},yield\n10,1\n9,1\n09,1\n", name)[0].cat.categories) == ["09", "9", "10"]
    assert read("batch,yield\nNone,1\nNA,1\n")[0].isna().tolist() == [False, True]
    assert read("batch,yield\nNone,1\nNA,1\n", missing=["?"])[0].tolist() == ["None", "NA"]


@pytest.mark.parametrize(
    ("page", "name", "label"), [("cp1250", "šarže č.", "Plzeň"), ("cp1251", "batch", "первая партия красителя")]
)
def test_other_code_pages_are_found_and_announced(page, name, label, read):
    assert read(f"{name},yield\n{label},1\n".encode(page), name)[0].tolist() == [label]
    assert page in read.said[0] and "--encoding" in read.said[0]


def test_a_file_that_is_read_in_pieces_keeps_its_labels_and_numbers(read):
    labels, values = read("batch,yield\n" + "1,2.5\n" * 1_200_000 + "01,n/a\n1,1 000\n")
    assert labels.value_counts().to_dict() == {"1": 1_200_001, "01": 1} and values.sum() == 3_001_000


def test_a_merged_label_belongs_to_all_its_rows(read):
    book = workbook([ROWS[0], ["a", 1], [None, 2], ["b", 3]])
    book.worksheets[1].merge_cells("A2:A3")
    book.worksheets[1].merge_cells("B3:B4")
    book.worksheets[1].merge_cells("D2:E4")
    labels, values = read(book)
    assert labels.tolist() == ["a", "a", "b"] and values.isna().tolist() == [False, False, True]


def test_subtotals_get_a_warning(read):
    read("batch,yield\na,1\na Total,1\nb,2\nb Total,2\n")
    assert "['a Total', 'b Total']" in read.said[0]


@pytest.mark.parametrize(
    ("content", "limit"), [(CLEAN, 20), (workbook([["x" * 30_000]]), 20_000)], ids=["text", "packed"]
)
def test_the_size_limit(content, limit, read, monkeypatch):
    monkeypatch.setattr(text, "LARGEST_FILE", limit)
    with pytest.raises(ValueError, match="holds more than"):
        read(content)
