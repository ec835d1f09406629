"""Every line of a text file is a row, a blank, or an error with its number."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import values_of

import mhglm
from mhglm.io.formats.encoding import as_utf8
from mhglm.io.reading import read_table

TABLE = pd.DataFrame({"id": [11, 12, 13, 14], "y": [1.5, -20.25, 3.0, 4.0], "g": ["a", "bbb", "a", "cc"]})
CSV = TABLE.to_csv(index=False).encode()


@pytest.fixture
def read(tmp_path):
    def read(content, names=("id", "y", "g"), labels=("g",)):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return values_of(read_table(tmp_path / "data", list(names), labels))

    return read


def zipped(*contents):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for k, content in enumerate(contents):
            archive.writestr(f"folder/{k}.csv", content)
        archive.writestr("__MACOSX/folder/._0.csv", b"\0")
    return out.getvalue()


LAYOUTS = {
    "row names": TABLE.to_csv(index_label=False),
    "row names that are words": TABLE.set_axis(list("wxyz")).to_csv(index_label=False, sep="\t"),
    "row names, some rows ending empty": TABLE.assign(n=["", "x", "", ""]).to_csv(index_label=False, sep="\t"),
    "row names in quotes, between spaces": TABLE.to_csv(index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
    "row names under an empty cell": TABLE.to_csv(),
    "row names under an empty cell, between spaces": TABLE.to_csv(sep=" "),
    "an empty column between spaces": TABLE.assign(n=np.nan)[["id", "n", "y", "g"]].to_csv(sep=" "),
    "aligned to the right": TABLE.to_string(index=False),
    "aligned, with row names": TABLE.to_string(),
    "aligned to the left": "id  y       g\n11  1.5     a  \n12  -20.25  bbb\n\n13  3       a\n14  4       cc\n",
    "aligned, with quotes": 'id      y g   n\n11    1.5 a   "x  y"\n12 -20.25 bbb ""\n13      3 a   z\n14      4 cc  z',
    "rows that end with a delimiter": TABLE[["y", "g", "id"]]
    .to_csv(index=False)
    .replace("\n", ",\n")
    .replace("id,", "id"),
    "a header that ends with a delimiter": CSV.replace(b"g\n", b"g,\n"),
    "a line break in the first header cell": TABLE.rename_axis("row\nname").to_csv(),
    "a line break in the last header cell": TABLE.assign(**{"dose\r\n(mg)": 1}).to_csv(index=False),
    "line breaks in cells": TABLE.assign(n=["a\nb", '"\n\n"', "c, d\ne, f, g, h", ""]).to_csv(index=False),
    "quotes after spaces": 'id, y, g, n\n11, 1.5, "a", "p, q"\n12, -20.25, "bbb", r\n13, 3, a, s\n14, 4, "cc" , ""\n',
    "quotes as R escapes them": CSV.replace(b"\n", b',"a \\"b\\", 5\\""\n'),
    "a path that ends with a backslash": CSV.replace(b"\n", b',"C:\\data\\"\n'),
    "a quote inside a cell": CSV.replace(b"\n", b",5'10\"\n"),
    "a quoted word in a cell": CSV.replace(b"\n", b',"good" he said\n'),
    "a title with one quote": b'"Study 1\n' + CSV,
    "the end mark of DOS": CSV + b"\x1a",
    "carriage returns doubled": CSV.replace(b"\n", b"\r\r\n"),
    "a cell of several megabytes": TABLE.assign(n=["", "x" * 3_000_000, "", ""]).to_csv(index=False),
    **{f"bzip2 level {level}": bz2.compress(CSV, level) for level in range(1, 10)},
    **{f"gzip level {level}": gzip.compress(CSV, level) for level in (0, 1, 9)},
    **{f"xz level {level}": lzma.compress(CSV, preset=level) for level in (0, 6)},
    "gzip in two parts": gzip.compress(CSV[:20]) + gzip.compress(CSV[20:]),
    "lzma": lzma.compress(CSV, lzma.FORMAT_ALONE),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "lz4": pa.compress(CSV, "lz4", asbytes=True),
    "zip": zipped(CSV),
    "JSON Lines": TABLE.to_json(orient="records", lines=True).replace("\n", "\r\n\n"),
    "a JSON array": TABLE.to_json(orient="records", indent=2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, read):
    assert read(LAYOUTS[layout]) == TABLE.to_dict("list")


def notes(*cells):
    return TABLE.assign(n=list("pqrs")).to_csv(index=False).translate(dict(zip(b"pqrs", cells, strict=True)))


FAULTS = {
    "an unclosed quote": (notes("ok", '"unsure', "ok", "ok"), "quote on line 3 .* never closed"),
    "an unclosed quote on the last line": (notes("ok", "ok", "ok", '"unsure'), "quote on line 5 .* never closed"),
    "two opening quotes": (notes('"unsure', "ok", '"unsure', "ok"), "quote on line 2 .* never closed"),
    "an unclosed quote among quoted cells": (notes('"a"', '"b', '"c"', '"d"'), "quote on line 3"),
    "an opening quote and an inch": (notes('"unsure', "ok", '5"', "ok"), "line 2 .* runs on to line 4"),
    "ditto marks": (notes("ok", '"', '"', "ok"), "line 3 .* runs on to line 4"),
    "a short line below a long cell": (
        "title\n\n" + notes('"a\n\nb"', "", "", "") + "\n15,1\n",
        "line 11, .* 2 fields",
    ),
    "a long first line": (notes("a,b", "", "", ""), "line 2, .* 5 fields where the header has 4"),
    "decimal commas between commas": ("y,id,g\n1,5,11,a\n1,25,12,b\n", "line 2, .* 4 fields"),
    "a header that lacks a name": ("y,id,g\n1.5,11,a,0\n2.5,12,b,0\n", "line 2, .* 4 fields"),
    "row names or a last delimiter": ("y,id,g\n1,5,a,\n2,6,b,\n3,6,b,\n", "line 2, .* either"),
    "a gap between unaligned columns": ("id  y  g\n11  1.5  a\n12  bbb\n13  3  a\n", "line 3, .* 2 fields"),
    "row names beside ids, or a last delimiter": ("id,y,g,n\n1,11,0.5,a,\n2,12,0.5,b,\n", "line 2, .* either"),
    "spaces in every aligned label": ("id y g\n 1 2 a b\n 2 3 a c\n", "line 2, .* 4 fields"),
    "times between spaces": ("id y g\n1 2024-01-13 10:00 a\n2 2024-01-13 11:00 b\n", "line 2, .* 4 fields"),
    "a file cut short": (gzip.compress(CSV)[:-12], "cannot be read"),
    "an archive of two files": (zipped(CSV, CSV), "zip archive of 2 files"),
    "broken JSON": ('{"id": 1, "y": 2, "g": "a"}\n\n{"id": 2, "y"\n', "line 3, .* not JSON"),
    "JSON that is no object": ('{"id": 1, "y": 2, "g": "a"}\n[1]\n', "line 2, .* where an object"),
    "nested JSON": ('{"id": 1, "y": [2], "g": "a"}\n', "`y` holds lists"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_give_their_line(fault, read):
    with pytest.raises(mhglm.InputError, match=FAULTS[fault][1]):
        read(FAULTS[fault][0])


@pytest.mark.parametrize("delimiter", ",\t; ")
def test_a_row_of_empty_cells_keeps_its_place(delimiter, read):
    content = "id,y,g\n1,1.5,a\n2,,\n\n,,\n3,2.5,b\n,,\n\n".replace(",", delimiter)
    assert read(content, ["y", "g"]) == {"y": [1.5, None, None, 2.5, None], "g": ["a", None, None, "b", None]}


@pytest.mark.parametrize("remarks", [["", "", "", ""], ["", "checked", "", ""]])
@pytest.mark.parametrize("ids", [[11, 12, 13, 14], [1, 2, 3, 4], list("wxyz")])
def test_a_last_field_is_refused_if_the_first_could_be_a_rows_name(ids, remarks, read):
    table = TABLE.assign(id=ids)
    rows = table.assign(n=remarks).to_csv(index=False, header=False)
    with pytest.raises(mhglm.InputError, match=r"line 2, .* either .* Add a ',' to the header"):
        read("id,y,g\n" + rows)
    assert read("id,y,g,\n" + rows) == table.to_dict("list")
    assert read(",id,y,g\n" + rows, ["id"]) == {"id": TABLE["y"].tolist()}


def test_rs_row_names_before_a_column_that_is_mostly_empty(read):
    assert read('"y","g"\n"1",0.5,\n"3",1.5,"a"\n"4",2.5,\n', ["y"]) == {"y": [0.5, 1.5, 2.5]}


def test_the_line_with_a_stray_last_field_is_named(read):
    with pytest.raises(mhglm.InputError, match=r"line 3, .* 3 fields where the header has 2"):
        read("y,g\n0.5,a,\n1.5,a,checked\n2.5,b,\n", ["y", "g"])


WESTERN = "é Zürich Århus Tromsø Größe año µg °C £5 €3 l’eau “a” a–b Þór Œuvre m² ½ Jyväskylä".split()  # noqa: SIM905


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@settings(max_examples=25)
@given(st.lists(st.sampled_from(WESTERN), min_size=1, max_size=3), st.sampled_from([0, 3, 60_000]), st.booleans())
def test_text_keeps_its_characters(encoding, words, plain_rows, last_line_ends):
    text = "y,g\n" + "1,a\n" * plain_rows + "\n".join(f"2,{word}" for word in words) + "\n" * last_line_ends
    assert as_utf8(text.encode(encoding)) == text.encode()


def test_a_code_page_is_named_or_refused(read):
    with pytest.warns(mhglm.FitWarning, match="read as Windows-1252"):
        assert read("y,g\n1,é\n".encode("cp1252"), ["g"]) == {"g": ["é"]}
    with pytest.raises(mhglm.InputError, match=r"byte 7, .* Save it as UTF-8"):
        read("y,g\n1,ť\n".encode("cp1250"), ["g"])


@pytest.mark.parametrize("index", [True, False])
def test_aligned_cells_may_be_empty_or_hold_spaces(index, read, monkeypatch):
    monkeypatch.setattr("mhglm.io.formats.delimited._BLOCK_ROWS", 3)
    table = TABLE.assign(y=[1.5, np.nan, 3, 4], g=["New York", "Köln", "Rio de Janeiro", "Saarbrücken"])
    assert read(table.to_string(index=index, na_rep="")) == table.to_dict("list") | {"y": [1.5, None, 3, 4]}


def test_spaced_rows_that_are_all_empty(read):
    assert read("y g\n \n \n", ["y", "g"]) == {"y": [None, None], "g": [None, None]}


def test_one_column(read):
    assert read('y\n1,5\n\n""\n2,25\n\n', ["y"]) == {"y": [1.5, None, None, 2.25]}
    assert read("g\nNew York\nSan Jose\n", ["g"]) == {"g": ["New York", "San Jose"]}


def test_errors_in_values_give_the_line_too(tmp_path):
    (tmp_path / "data").write_text("title\ny,g\n1,a\n\n,b\ninf,b\n")
    with pytest.raises(mhglm.InputError, match=r"infinite in row 3 \(line 6\)"):
        mhglm.fit("y ~ 1 + (1 | g)", tmp_path / "data")


@pytest.mark.parametrize("first", [2**60, 2**63, 2**70])
def test_long_ids_with_a_gap_stay_apart(first, read):
    ids = [first, None, first + 1]
    lines = "".join(f'{{"y": 1, "g": {label or "null"}}}\n' for label in ids)
    for content in ("y,g\n" + "".join(f"1,{label or 'NA'}\n" for label in ids), lines):
        assert [label and int(label) for label in read(content, ["y", "g"])["g"]] == ids


def test_ids_that_a_spreadsheet_rounded(read):
    with pytest.warns(mhglm.FitWarning, match="long ids that were rounded"):
        read("y,g\n1,1.23457E+18\n2,1.23458E+18\n", ["y", "g"])


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV))))
    assert values_of(read_table("-", ["id", "y", "g"])) == TABLE.to_dict("list")


cells = st.text(' ,;\t"\n\\|ab1', max_size=6).map("x{}x".format) | st.sampled_from(['"x', 'x"', "x\\", '"'])


@settings(max_examples=150)
@given(st.lists(st.tuples(cells, cells), min_size=2, max_size=6), st.sampled_from(",;\t| "), st.booleans())
def test_whatever_a_csv_writer_writes_comes_back(tmp_path_factory, pairs, delimiter, quote_all):
    frame = pd.DataFrame(pairs, columns=["g", "n"]).assign(y=np.arange(len(pairs)) + 0.5)[["g", "y", "n"]]
    path = tmp_path_factory.mktemp("csv") / "data"
    frame.to_csv(path, index=False, sep=delimiter, quoting=int(quote_all))
    assert values_of(read_table(path, ["g", "y", "n"])) == frame.to_dict("list")


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(8, len(CSV) - 1), st.sampled_from([*'",\n\r \\', ""])), max_size=4))
def test_damage_never_loses_a_row_in_silence(tmp_path_factory, edits):
    content = list(notes("ok", "ok", "ok", "ok"))
    for position, character in edits:
        content[position + 1] += character
    (path := tmp_path_factory.mktemp("csv") / "data").write_bytes("".join(content).encode())
    try:
        assert read_table(path, ["id", "y", "g"]).size >= len(TABLE)
    except mhglm.InputError as error:
        assert " line " in str(error)
