"""What spreadsheets leave in a table: merged cells and errors."""

import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt
from support import values_of

import mhglm
from mhglm.io.reading import read_table


def write_xlsx(path, cells, merges):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for (row, column), value in cells.items():
        sheet.cell(row + 1, column + 1, value)
    for (row, column), height in merges.items():
        sheet.merge_cells(None, row + 1, column + 1, row + height, column + 1)
    book.create_chartsheet().add_chart(openpyxl.chart.BarChart())
    book.save(path)


def write_xls(path, cells, merges):
    book = xlwt.Workbook()
    book.add_sheet("empty")
    sheet = book.add_sheet("data")
    for (row, column), value in cells.items():
        sheet.write(row, column, value)
    for (row, column), height in merges.items():
        sheet.merge(row, row + height - 1, column, column)
    book.save(path)


def write_ods(path, cells, merges):
    """The margins are one repeated row and one repeated cell, as Calc writes them."""

    def cell(row, column):
        value, height = cells.get((row, column)), merges.get((row, column), 1)
        if any(column == own and 0 < row - first < size for (first, own), size in merges.items()):
            return "<table:covered-table-cell/>"
        text = "" if value is None else f'office:value-type="string" office:string-value="{value}"'
        return f'<table:table-cell {text} table:number-rows-spanned="{height}"/>'

    (top, bottom), (left, right) = ((min(own), max(own)) for own in zip(*cells, strict=True))
    rows = f'<table:table-row table:number-rows-repeated="{top}"><table:table-cell/></table:table-row>'
    for row in range(top, bottom + 1):
        own = "".join(cell(row, column) for column in range(left, right + 1))
        rows += f'<table:table-row><table:table-cell table:number-columns-repeated="{left}"/>{own}</table:table-row>'
    spaces = " ".join(f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{k}:1.0"' for k in ("office", "table"))
    first = '<table:table table:name="empty"><table:table-row><table:table-cell/></table:table-row></table:table>'
    body = f'<office:spreadsheet>{first}<table:table table:name="data">{rows}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")


@pytest.fixture(params=[write_xlsx, write_xls, write_ods])
def read(request, tmp_path):
    def read(rows, top=3, left=2):
        """A `^` is merged with the cell above it."""
        grid = {(top + i, left + j): value for i, row in enumerate(rows) for j, value in enumerate(row)}
        cells, merges = {key: value for key, value in grid.items() if value not in ("^", None)}, {}
        for row, column in (key for key, value in grid.items() if value == "^"):
            first = max(own for own in range(top, row) if grid[own, column] != "^")
            merges[first, column] = row - first + 1
        request.param(tmp_path / "data", cells, merges)
        return values_of(read_table(tmp_path / "data", ["g", "x", "y"]))

    return read


def test_merged_cells_all_hold_their_value_and_empty_ones_none(read):
    rows = [("g", "x", "y"), ("a", 1, 0.5), ("^", 2, 1.25), ("^", "^", 7), (None, None, 3), ("b", "^", 4), ("^", 5, 6)]
    expected = {"g": ["a", "a", "a", None, "b", "b"], "x": [1, 2, 2, None, None, 5], "y": [0.5, 1.25, 7, 3, 4, 6]}
    assert read(rows) == expected


def test_a_name_merged_down_a_header_is_no_value(read):
    assert read([("g", "scores", None), ("^", "x", "y"), ("a", 1, 2)]) == {"g": ["a"], "x": [1], "y": [2]}
    assert read([("g", "x", "y"), ("^", "^", "^"), ("a", 1, 2)]) == {"g": [None, "a"], "x": [None, 1], "y": [None, 2]}


ERRORS = [
    *("#VALUE!", "#DIV/0!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!", "#GETTING_DATA"),
    *("#WERT!", "#NV", "#ÜBERLAUF!", "#VALEUR!", "#DIV/0 !", "#¡VALOR!", "#¿NOMBRE?", "#N/D", "#I/T", "#DEĞER!"),
    *("#YOK", "#NENÍ_K_DISPOZICI", "#ЗНАЧ!", "#Н/Д", "#ΤΙΜΗ!", "#值!", "########", "Err:502", "Err :508", "Fehler:522"),
]


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("others", [["a", "b"], [1.5, 2]])
def test_an_error_is_never_a_value(error, others, tmp_path):
    frame = pd.DataFrame({"f": [*others, error], "y": [1, 5, 2]})
    frame.to_csv(tmp_path / "data.csv")
    frame.to_excel(tmp_path / "data.xlsx")
    for source in (tmp_path / "data.csv", tmp_path / "data.xlsx", frame, frame.astype(str).astype("category")):
        with pytest.raises(mhglm.InputError, match=r"In row 3.* `f` holds .* spreadsheet's error") as caught:
            read_table(source, ["f"])
        assert repr(error) in str(caught.value)
    assert values_of(read_table(tmp_path / "data.csv", ["y"])) == {"y": [1, 5, 2]}


def test_labels_that_are_no_errors(tmp_path):
    labels = ["#", "##", "#1", "#1!", "#A", "#FF00AA", "#BLM", "#yes!", "#me_too", "C#", "room:502", "WHY?"]
    pd.DataFrame({"f": [*labels, "#N/A"]}).to_excel(tmp_path / "data.xlsx")
    assert values_of(read_table(tmp_path / "data.xlsx", ["f"])) == {"f": [*labels, None]}
    assert read_table({"f": pd.Categorical(["a"], ["a", "#REF!"])}, ["f"]).size == 1
    assert values_of(read_table({"f": [None, None]}, ["f"])) == {"f": [None, None]}
