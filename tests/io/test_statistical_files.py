"""The files of Stata, SPSS, SAS and R. Those in reference/files were written by R."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from support import REFERENCE, values_of

import mhglm
from mhglm.io.reading import read_table

FILES = REFERENCE / "files"
WRITTEN = {
    "y": [1.5, None, 3],
    "count": [1, None, 3],
    "state": ["well", "dead", None],
    "text": ['é "q"', "b\nc", None],
    "flag": [True, None, False],
    "day": [pd.Timestamp("2024-01-13"), None, pd.Timestamp("1950-02-01")],
}


@pytest.mark.parametrize("name", sorted(path.name for path in FILES.iterdir()))
def test_files_that_r_wrote(name):
    table = read_table(FILES / name, list(WRITTEN))
    assert table.size == read_table(FILES / name, ["y"]).size == 3
    assert values_of(table) == WRITTEN | ({"state": [1, 2, None]} if name.endswith("sas7bdat") else {})
    if not name.endswith(("sas7bdat", "txt")):
        assert list(table.columns["state"].levels) == ["well", "dead"]


def test_rs_own_types():
    expected = {
        "dose": ["lo", "hi", "lo"],
        "time": [pd.Timestamp("2024-01-13 09:00Z"), None, pd.Timestamp("2024-06-30 22:00Z")],
        "span": [pd.Timedelta(1, "h"), pd.Timedelta(2, "h"), None],
        "answer": ["no", "yes", None],
        "scaled": [-1, 0, 1],
        "counter": [1, 2, 3],
        "id": [2**60, None, 2**60 + 1],
    }
    table = read_table(FILES / "table.rds", list(expected))
    assert values_of(table) == expected
    assert [list(table.columns[name].levels) for name in ("dose", "answer")] == [["lo", "hi"], ["yes", "no"]]
    with pytest.raises(mhglm.InputError, match="`parts` is a list"):
        read_table(FILES / "table.rds", ["parts"])


WRITERS = {
    "Stata": lambda frame, path, labels: pyreadstat.write_dta(frame, path, variable_value_labels=labels),
    "old Stata": lambda frame, path, labels: frame.to_stata(path, value_labels=labels, version=114),
    "SPSS": lambda frame, path, labels: pyreadstat.write_sav(frame, path, variable_value_labels=labels),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_value_labels(writer, tmp_path):
    age = np.r_[np.arange(20, 43), 99]
    frame = pd.DataFrame({"y": np.sin(age), "g": age % 4, "arm": [1, 2, 10] * 8, "age": age, "years": age.clip(0, 50)})
    labels = {"arm": {10: "a", 1: "z", 2: "m", 3: "unused"}, "g": {0: "Ann", 1: "Bo", 2: "Ann", 3: "Cy"}}
    WRITERS[writer](frame, str(path := tmp_path / "data"), labels | {"age": {99: "refused"}, "years": {99: "refused"}})
    table = read_table(path, ["arm", "g", "years"])
    assert list(table.columns["arm"].without_unused().levels) == ["z", "m", "a"]
    assert list(table.columns["g"].levels) == ["Ann (0)", "Bo", "Ann (2)", "Cy"]
    assert values_of(table)["years"] == frame["years"].tolist()
    with pytest.raises(mhglm.InputError, match="`age` looks numeric, but row 24 holds 'refused'"):
        mhglm.fit("y ~ age + (1 | g)", path)


@pytest.fixture(params=WRITERS)
def labelled(request, tmp_path):
    def write(values, codes):
        frame = pd.DataFrame({"x": np.resize(values, 60), "y": np.sin(np.arange(60)), "g": np.arange(60) // 12})
        WRITERS[request.param](frame, str(tmp_path / "data"), {"x": {code: f"label {code}" for code in codes}})
        return tmp_path / "data"

    return write


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (range(1, 8), [1, 7]),
        (range(1, 4), [1, 3]),
        (range(1, 6), [1, 3, 5]),
        (range(1, 10), [1, 9]),
        (range(11), [0, 5, 10, 77, 88]),
        (range(-3, 4), [-9, -3, 0, 3]),
        ([1, 2, 3], [1, 7]),
        ([1, 2, 7], [1, 7]),
        ([0, 12, 55, 100], [0, 100]),
    ],
)
def test_a_scale_labelled_at_its_ends_is_numbers(values, codes, labelled):
    column = read_table(labelled(list(values), codes), ["x"]).columns["x"]
    assert isinstance(column, pd.Series) and column.tolist() == np.resize(values, 60).tolist()


@pytest.mark.parametrize(
    ("values", "codes", "stray"),
    [
        ([1, 2, 3, 4, 5, 9], [1, 5, 9], 9),
        ([1, 2, 3, 4, 5, 6], [1, 5, 6], 6),
        ([2, 3, 4, 5, 9], [1, 9], 9),
        ([1, 2, 3, 99], [0, 99], 99),
        ([-1, 0, 1, 2, 3], [-1, 4], -1),
    ],
)
def test_a_code_for_no_answer_is_no_point_of_a_scale(values, codes, stray, labelled):
    with pytest.raises(mhglm.InputError, match=f"`x` looks numeric, but row . holds 'label {stray}'"):
        mhglm.fit("y ~ x + (1 | g)", labelled(values, codes))


def test_categories_that_lack_a_label_stay_categories(labelled):
    column = read_table(labelled([1, 2, 3, 4], [1, 2, 4]), ["x"]).columns["x"]
    assert list(column.levels) == ["label 1", "label 2", "3", "label 4"]


@pytest.mark.parametrize("version", [114, 117, 119])
def test_statas_own_types(version, tmp_path):
    times = pd.to_datetime(["2020-01-02 03:04:05", None])
    frame = pd.DataFrame({"count": pd.array([7, None], "Int16"), "single": np.float32([1.1, 2]), "time": times})
    frame.assign(month=times).to_stata(tmp_path / "data", version=version, convert_dates={"time": "tc", "month": "tm"})
    table = read_table(tmp_path / "data", [*frame, "month"])
    assert values_of(table) == {
        "count": [7, None],
        "single": [np.float32(1.1), 2],
        "time": [times[0], None],
        "month": [720, None],
    }
    assert [table.columns[name].dtype for name in ("count", "single")] == [np.float64, np.float32]


def test_spss_codes_for_missing_values_are_missing(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"age": [30, 99]}), str(tmp_path / "data"), missing_ranges={"age": [99]})
    assert values_of(read_table(tmp_path / "data", ["age"])) == {"age": [30, None]}


@pytest.mark.parametrize("name", ["table.dta", "table.zsav", "table.sas7bdat", "table.rds"])
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_file_cut_short(name, share, tmp_path):
    content = (FILES / name).read_bytes()
    (tmp_path / "data").write_bytes(content[: int(share * len(content))])
    with pytest.raises(mhglm.InputError, match="cannot be read"):
        read_table(tmp_path / "data", ["y"])


def test_an_r_object_that_is_no_table(tmp_path):
    rdata.write_rds(tmp_path / "data", np.arange(3.0))
    with pytest.raises(mhglm.InputError, match="no data frames"):
        read_table(tmp_path / "data", ["y"])


def test_a_missing_reader_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(mhglm.InputError, match=r"needs rdata. Install mhglm\[files\]"):
        read_table(FILES / "table.rds", ["y"])
