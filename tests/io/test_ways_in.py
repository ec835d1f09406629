"""One table gives one design, whichever way it comes."""

import csv
import warnings

import dask.config
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from support import values_of

import mhglm
from mhglm.distributed.agreement import Reader, agree
from mhglm.distributed.partitions import partitions_of
from mhglm.formula.design import learn_design
from mhglm.formula.nesting import find_groups, nest
from mhglm.formula.parsing import parse_formula
from mhglm.formula.response import read_response
from mhglm.formula.rows import apply_design, group_labels, usable_rows
from mhglm.io.names import Wanted
from mhglm.io.reading import read_table

FORMULA = parse_formula("state ~ row + x + year + flag + day + word + arm + (1 | g)")
NAMES = FORMULA.columns(FORMULA.used)


def random_table(seed, orders, long_ids):
    """Every column but `row` has gaps. Without `orders`, categories are in the order that sorting gives."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(30, 60))

    def some(values):
        return pd.Series(values).take(rng.integers(len(values), size=size)).reset_index(drop=True)

    def categories(*levels):
        return some(levels).astype(pd.CategoricalDtype(rng.permutation(levels) if orders else sorted(levels)))

    ids = [[3, 20, 100, -1], ["007", "7", "07", "é"], [0.5, 1.5, 10, 2]][seed % 3]
    columns = {
        "state": categories("well", "dead"),
        "x": pd.Series(rng.normal(size=size) * 10.0 ** rng.integers(-3, 6)).round(6),
        "year": some([2019, 2020, 998]).astype("Int64"),
        "flag": some([True, False]).astype("boolean"),
        "day": some(pd.to_datetime(["2024-01-13", "2024-01-31", "2023-12-25"]).as_unit("us")),
        "word": some(["b", "a/c", "Ω", "d=e"]),
        "arm": categories("low", "mid", "high"),
        "g": some(2**60 + np.arange(4)).astype("Int64") if long_ids and seed % 2 else some(ids),
    }
    frame = pd.DataFrame({name: column.mask(rng.random(size) < 0.03) for name, column in columns.items()})
    return frame.assign(row=np.arange(size))


def to(write):
    return lambda frame, path: (write(frame, path), path)[1]


def text_dates(frame, spelling):
    return frame.assign(day=frame["day"].dt.strftime(spelling))


def plain(frame):
    """With the types that every statistical package has."""
    text = {name: frame[name].astype(object).fillna("") for name in ("word", "g") if frame[name].dtype.kind == "O"}
    return frame.astype({"year": float, "flag": float}).assign(**text)


def write_coded(write, frame, path):
    codes = {name: frame[name].cat.codes.replace(-1, np.nan) for name in ("state", "arm")}
    labels = {name: dict(enumerate(frame[name].cat.categories)) for name in codes}
    write(plain(frame).assign(**codes), str(path), variable_value_labels=labels)


def write_xport(frame, path):
    text = {name: frame[name].astype(object).fillna("") for name in ("state", "arm")}
    pyreadstat.write_xport(plain(frame).assign(**text), str(path))


def write_rds(frame, path):
    days = (frame["day"] - pd.Timestamp(0)).dt.days.astype(float)
    text = {name: frame[name].astype("string[python]") for name in ("word", "g") if frame[name].dtype.kind == "O"}
    rdata.write_rds(path, frame.assign(day=days, **text))


def write_pieces(frame, path):
    """Each file knows only the categories that it uses. Their names are in order only as numbers."""
    path.mkdir()
    for name, rows in {"9": frame[:1], "10": frame[1:3], "11": frame[:0], "100": frame[3:]}.items():
        used = {key: rows[key].cat.remove_unused_categories() for key in ("state", "arm") if name != "100"}
        rows.assign(**used).to_parquet(path / f"part-{name}.parquet", row_group_size=17)
    (path / "_SUCCESS").touch()


def as_arrow(frame):
    return pa.Table.from_pandas(frame).replace_schema_metadata()


def as_polars(frame):
    enums = {name: pl.Enum(list(frame[name].cat.categories)) for name in ("state", "arm")}
    return pl.from_arrow(as_arrow(frame)).cast(dict.fromkeys(enums, pl.String)).cast(enums)


def write_stream(frame, path):
    with pa.ipc.new_stream(str(path), as_arrow(frame).schema) as stream:
        stream.write_table(as_arrow(frame), 11)


def by_folders(*names):
    return to(lambda frame, path: pq.write_to_dataset(pa.Table.from_pandas(frame), path, list(names)))


# Each form, whether it can hold the order of categories, and whether it can hold 64-bit ids.
FORMS = {
    "dict": (lambda frame, _: dict(frame.items()), True, True),
    "pyarrow": (lambda frame, _: pa.Table.from_pandas(frame), True, True),
    "pyarrow without metadata": (lambda frame, _: as_arrow(frame), True, True),
    "arrow-backed": (lambda frame, _: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype), True, True),
    "polars": (lambda frame, _: as_polars(frame), True, True),
    "parquet": (to(lambda frame, path: frame.to_parquet(path, row_group_size=13)), True, True),
    "parquet from polars": (to(lambda frame, path: as_polars(frame).write_parquet(path)), True, True),
    "feather": (to(pd.DataFrame.to_feather), True, True),
    "feather from polars": (to(lambda frame, path: as_polars(frame).write_ipc(path)), True, True),
    "arrow stream": (to(write_stream), True, True),
    "csv": (to(pd.DataFrame.to_csv), False, True),
    "csv from Europe": (to(lambda f, p: text_dates(f, "%d.%m.%Y").to_csv(p, sep=";", decimal=",")), False, True),
    "write.table": (
        to(lambda f, p: f.to_csv(p, sep=" ", index_label=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC)),
        False,
        True,
    ),
    "aligned": (
        to(lambda f, p: p.write_text(text_dates(f, "%m/%d/%Y").astype(object).map(str).to_string(), "utf-8")),
        False,
        True,
    ),
    "json lines": (
        to(lambda f, p: text_dates(f, "%Y-%m-%d").astype(object).to_json(p, orient="records", lines=True)),
        False,
        True,
    ),
    "xlsx": (to(lambda frame, path: frame.to_excel(path, engine="openpyxl")), False, False),
    "stata from pandas": (to(lambda frame, path: plain(frame).to_stata(path, version=118)), True, False),
    "stata": (to(lambda *to: write_coded(pyreadstat.write_dta, *to)), True, False),
    "spss": (to(lambda *to: write_coded(pyreadstat.write_sav, *to)), True, False),
    "sas transport": (to(write_xport), False, False),
    "rds": (to(write_rds), True, False),
    "folder": (to(write_pieces), True, True),
    "folders by number and date": (by_folders("year", "day"), True, True),
    "folders by text and boolean": (by_folders("word", "flag"), True, True),
    "folders by group": (by_folders("g"), True, True),
    "folders by category": (by_folders("arm"), False, True),
    "folders without metadata": (to(lambda f, p: pq.write_to_dataset(as_arrow(f), p, ["year", "g"])), True, True),
    "dask": (lambda frame, _: dd.from_pandas(frame, 5), True, True),
    "dask from files": (lambda frame, path: dd.read_parquet(to(write_pieces)(frame, path)), True, True),
}


def in_memory(source):
    table, omitted = usable_rows(FORMULA, read_table(source, NAMES, FORMULA.label_columns()))
    design = learn_design(FORMULA, table)
    return design, nest(design, group_labels(design, table))[0], omitted, [table]


def through_dask(source):
    partitions, _ = partitions_of(source, Wanted(NAMES, FORMULA.label_columns()))
    with dask.config.set(scheduler="synchronous"):
        reader, *agreed, _ = agree(Reader(FORMULA, {}, {}, {}), partitions, "gaussian")
        return *agreed, [reader.table(partition.compute())[0] for partition in partitions]


def described(design, hierarchy, omitted, tables):
    """The names, and a row of numbers for each row used: its design, its response and its group."""
    blocks = [
        np.column_stack(
            [
                apply_design(design, table).x,
                read_response(design, table, "binomial").y,
                *find_groups(design, hierarchy, group_labels(design, table)).values(),
            ]
        )
        for table in tables
        if table.size
    ]
    rows = np.vstack(blocks)
    return ([c.name for c in design.fixed], list(hierarchy[0].levels[0]), omitted), rows[rows[:, 1].argsort()]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_every_form_gives_the_same_design(form, tmp_path_factory, seed):
    convert, orders, long_ids = FORMS[form]
    frame = random_table(seed, orders, long_ids)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the writers' own
        source = convert(frame, tmp_path_factory.mktemp("form") / "data.xlsx")
    facts, rows = described(*in_memory(frame))
    for way in [through_dask] if "dask" in form else [in_memory, through_dask] if "folder" in form else [in_memory]:
        found = described(*way(source))
        assert found[0] == facts
        np.testing.assert_allclose(found[1], rows, rtol=1e-12)


def test_a_folder_is_read_in_the_order_of_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr("mhglm.io.formats.parquet._PARTITION_ROWS", 10)
    write_pieces(frame := random_table(1, True, True), tmp_path / "data")
    assert len(partitions_of(tmp_path / "data", Wanted(NAMES))[0]) > 2
    assert values_of(read_table(tmp_path / "data", NAMES)) == values_of(read_table(frame, NAMES))
    assert described(*through_dask(tmp_path / "data"))[0] == described(*in_memory(frame))[0]


def test_dictionaries_that_nobody_ordered_are_sorted(tmp_path):
    words = ["well", "dead", None]
    pq.write_table(table := pa.table({"f": pa.array(words).dictionary_encode()}), tmp_path / "data")
    for source in (table, tmp_path / "data", pl.DataFrame({"f": words}, {"f": pl.Categorical})):
        assert list(read_table(source, ["f"]).columns["f"].levels) == ["dead", "well"]


def test_categories_that_are_numbers_stay_categories(tmp_path):
    frame = pd.DataFrame({"f": pd.Categorical([10, 9, 11]), "y": 1.0})
    frame.to_parquet(tmp_path / "file")
    frame.to_parquet(tmp_path / "folder", partition_cols=["f"])
    for name in ("file", "folder"):
        column = read_table(tmp_path / name, ["f"]).columns["f"]
        assert column.declared and list(column.levels) == [9, 10, 11]


@pytest.mark.parametrize(("levels", "ordered"), [(["lo", "mid", "hi"], True), (["well", "dead"], False)])
def test_a_partition_column_warns_where_its_lost_order_matters(levels, ordered, tmp_path):
    frame = pd.DataFrame({"f": pd.Categorical(levels, levels, ordered), "y": 1.0})
    frame.to_parquet(tmp_path, partition_cols=["f"])
    with pytest.warns(mhglm.FitWarning, match="order of the categories of `f`"):
        read_table(tmp_path, ["f"])


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({"x": [0.5]}, [2**40, 0.5]),
        ({"x": [None]}, [2**40, None]),
        ({"x": ["a"]}, "holds numbers in .*, but text in"),
        ({"other": [1]}, "b.parquet has no column `x`"),
        (None, "b.parquet cannot be read"),
    ],
)
def test_files_of_a_folder_that_differ(second, expected, tmp_path):
    pq.write_table(pa.table({"x": [2**40]}), tmp_path / "a.parquet")
    pq.write_table(pa.table(second), tmp_path / "b.parquet") if second else (tmp_path / "b.parquet").touch()
    if isinstance(expected, list):
        assert values_of(read_table(tmp_path, ["x"])) == {"x": expected}
    else:
        with pytest.raises(mhglm.InputError, match=expected):
            read_table(tmp_path, ["x"])


def test_other_files_in_a_folder_are_named(tmp_path):
    (tmp_path / "more.csv").write_text("x\n2\n")
    with pytest.raises(mhglm.InputError, match="no Parquet files"):
        read_table(tmp_path, ["x"])
    pq.write_table(pa.table({"x": [1]}), tmp_path / "000000_0")
    with pytest.warns(mhglm.FitWarning, match="left out: more.csv"):
        assert values_of(read_table(tmp_path, ["x"])) == {"x": [1]}


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Delta Lake", "_delta_log/00000000000000000000.json"),
        ("Iceberg", "metadata/00001-8c1f.metadata.json"),
        ("Iceberg", "metadata/v2.metadata.json.gz"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
@pytest.mark.parametrize("named", [".", "table", "table/data", "table/data/year=2024"])
def test_a_table_with_a_log_is_refused_from_above_and_from_within(kind, log, named, tmp_path):
    pq.write_to_dataset(pa.table({"y": [1.5], "year": [2024]}), tmp_path / "table/data", ["year"])
    assert values_of(read_table(tmp_path / named, ["y"])) == {"y": [1.5]}
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).write_text("{}")
    for read in (lambda path: read_table(path, ["y"]), lambda path: mhglm.fit("y ~ (1 | year)", path)):
        with pytest.raises(mhglm.InputError, match=f"table is a table of {kind}, .* Read it with"):
            read(tmp_path / named)


def test_ids_that_another_reader_rounded(sleepstudy, tmp_path):
    ids = pa.array(2**60 + 100 * sleepstudy["Subject"].to_numpy(), mask=np.arange(180) == 5)
    pq.write_to_dataset(pa.table({"y": sleepstudy["Reaction"], "g": ids}), tmp_path)
    with pytest.warns(mhglm.FitWarning) as caught:
        mhglm.fit("y ~ 1 + (1 | g)", pd.read_parquet(tmp_path))
    assert "floats too large" in str(caught[0].message)
    with pytest.raises(mhglm.InputError, match="Dask made floats"):
        partitions_of(dd.read_parquet(tmp_path), Wanted(["g"], ["g"]))[0][0].compute()
