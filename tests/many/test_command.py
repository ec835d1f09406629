"""`mhglm fit-many`, and the ways in which a table of responses is saved."""

import io

import numpy as np
import pandas as pd
import pytest

import mhglm
from mhglm import cli

FORMULA, NAMES = "~ Days + (1 | Subject)", ["CD4", "HLA-A", "é 1"]


@pytest.fixture(scope="module")
def design(sleepstudy):
    return sleepstudy.drop(columns="Reaction").assign(sample=[f"s{k}" for k in range(180)])


@pytest.fixture(scope="module")
def responses(design, sleepstudy):
    values = sleepstudy[["Reaction"]].to_numpy() + np.random.default_rng(0).normal(0, 30, (180, 3))
    return pd.DataFrame(values.round(2), design["sample"], NAMES)


@pytest.fixture(scope="module")
def fits(design, responses):
    return mhglm.fit_many(FORMULA, design, responses)


@pytest.fixture
def run(design, tmp_path, monkeypatch, capsys):
    def run(content, *options):
        (tmp_path / "responses").write_bytes(content.encode() if isinstance(content, str) else content)
        return cli.main(["fit-many", "design.csv", FORMULA, "responses", *options]), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    (tmp_path / "design.csv").write_text(design.to_csv(index=False) + ",,\n")
    return run


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def workbook(table, **options):
    table.to_excel(out := io.BytesIO(), **options)
    return out.getvalue()


def under_groups(table):
    """With a row above the header, which names groups of columns."""
    return pd.DataFrame([["Details", "Values", None, None], ["sample", *NAMES], *table.reset_index().to_numpy()])


BARE = {"header": False, "index": False}
ID = ["--id", "sample"]
WAYS = {
    "no names": (lambda y: y.to_csv(index=False), []),
    "pandas' index": (lambda y: y.reset_index(drop=True).to_csv(), []),
    "names in another order": (lambda y: shuffled(y).to_csv(), []),
    "more samples": (lambda y: pd.concat([y.iloc[:1].rename(index=lambda _: "spare"), y]).to_csv(), []),
    "row names with no heading": (lambda y: shuffled(y).rename_axis(None).to_csv(), ID),
    "R's write.table": (lambda y: shuffled(y).to_csv(sep="\t", index_label=False), ID),
    "semicolons": (lambda y: (shuffled(y).to_csv(sep=";", decimal=",") + ";;;\n").encode("utf-16"), []),
    "spare delimiters": (lambda y: y.to_csv(lineterminator=",\r\n"), []),
    "a spare delimiter in the header": (lambda y: y.to_csv().replace("\n", ",\n", 1), []),
    "notes above the header": (lambda y: "# Exported: 2016-04-01\n# Source: laboratory\n" + y.to_csv(), []),
    "a header of two rows": (lambda y: under_groups(y).to_csv(**BARE), ID),
    "the same in Excel": (lambda y: workbook(under_groups(y), **BARE), ID),
    "Parquet": (lambda y: shuffled(y).to_parquet(), []),
    "JSON Lines": (lambda y: shuffled(y).reset_index().to_json(orient="records", lines=True), []),
    "Excel": (lambda y: workbook(shuffled(y)), []),
    "a row for each response": (lambda y: shuffled(y).T.to_csv(), ID),
    "the same with the names last": (lambda y: y.T.assign(gene=NAMES).to_csv(index=False), ID),
    "the same in Parquet": (lambda y: shuffled(y).T.to_parquet(), ID),
    "the same by R's write.table": (lambda y: shuffled(y).T.to_csv(sep="\t", index_label=False), ID),
    "featureCounts": (
        lambda y: "# Program: featureCounts\n" + y.T.assign(Chr="1", Length=9).rename_axis("Geneid").to_csv(sep="\t"),
        ID,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_gives_the_same_table(way, responses, fits, run):
    status, printed, said = run(WAYS[way][0](responses), *WAYS[way][1])
    assert (status, said) == (0, "")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), pd.DataFrame(fits.tidy()), check_dtype=False)


def test_other_tables_and_files(responses, fits, run):
    assert run(responses.to_csv(), "--table", "anova", "--output", "out.parquet") == (0, "", "")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), pd.DataFrame(fits.anova()))
    assert run(responses.to_csv(), "--contrast", "Days = 10", "-o", "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["q_value"], fits.contrast("Days = 10")["q_value"])
    status, printed, said = run(responses.assign(**{"=1+1": 0}).to_csv(), "--table", "status", "--save", "fits")
    assert status == 0 and "\n'=1+1,constant_response," in printed and said.count("\n") == 1
    assert list(mhglm.load("fits")) == [*NAMES, "=1+1"]
    assert cli.main(["summary", "fits"]) == 2


def with_total(table):
    """Many columns, of which only the last have values by which to tell it."""
    wide = pd.DataFrame(0, table.index, range(100)).join(table)
    return pd.concat([wide, wide.sum().to_frame("Total").T]).rename_axis("sample")


BAD = {
    "no row for the `sample` 's0'": (lambda y: y.iloc[1:].to_csv(), []),
    "no column for the `sample` 's0'": (lambda y: y.iloc[1:].T.to_csv(), ID),
    "no row or column for the `sample` 's0'": (lambda y: y.rename(index=str.upper).T.to_csv(), ID),
    "have no names": (lambda y: y.T.to_csv(index=False), ID),
    "holds the text '<5'": (lambda y: y.assign(CD4=["<5", *range(179)]).to_csv(index=False), []),
    "no name of its own": (lambda y: pd.concat([y, y.iloc[:1]]).to_csv(), []),
    "with --id": (lambda y: y.T.to_csv(), []),
    "--id": (lambda y: shuffled(y).rename_axis(None).to_csv(), []),
    "rows have names": (lambda y: y.rename_axis("SAMPLE").to_csv(), []),
    "looks like a summary": (lambda y: with_total(y).to_csv(), []),
    "2 columns named `CD4`": (lambda y: y.rename(columns={"HLA-A": "CD4"}).to_csv(), []),
    "Column 3 has values but no heading": (lambda y: y.rename(columns={"HLA-A": ""}).to_csv(), []),
    "if the header has several rows": (lambda y: under_groups(y).to_csv(**BARE), []),
    "Both files have `Days`": (lambda y: y.assign(Days=1).to_csv(), []),
    "holds the text 'low'": (lambda y: y.astype(str).replace(str(y.iloc[5, 0]), "low").to_csv(), []),
    "not a linear hypothesis": (lambda y: y.to_csv(), ["--contrast", "Day = 0"]),
    "names the data file": (lambda y: y.to_csv(), ["--output", "design.csv"]),
    ".csv or .parquet": (lambda y: y.to_csv(), ["--output", "out.xlsx"]),
}


@pytest.mark.parametrize("message", BAD)
def test_a_file_that_does_not_match_is_refused(message, responses, run):
    status, printed, said = run(BAD[message][0](responses), *BAD[message][1])
    assert (status, printed) == (2, "") and message in said
