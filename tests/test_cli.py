"""The command line, and the ways in which files are saved."""

import gzip
import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mhglm
from mhglm import cli

FORMULA = "durée ~ days + (days | id)"
LABELS = ["007", "7", "07", "=1+1", "<b>", "é", "è", "a b", "1.0", "1", *"ABCDEFGH"]


@pytest.fixture(scope="module")
def table(sleepstudy):
    ids = np.array(LABELS)[sleepstudy["Subject"].factorize()[0]]
    return pd.DataFrame({"id": ids, "days": sleepstudy["Days"], "durée": sleepstudy["Reaction"], "note": "x, y; z"})


@pytest.fixture
def run(capsys):
    return lambda *arguments: (cli.main(list(map(str, arguments))), *capsys.readouterr())


def text(table, **options):
    return table.to_csv(index=False, **options)


def workbook(table, **options):
    table.to_excel(out := io.BytesIO(), index=False, **options)
    return out.getvalue()


def with_missing(table):
    extra = "".join(f"A,1,{spelling},n\n" for spelling in ("NA", "N/A", "", "nan", "NULL", "#N/A", ".", "-"))
    return (text(table) + extra + "NA,1,250,n\n").encode()


WAYS = {
    "utf-8": lambda t: text(t).encode(),
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: text(t).encode("utf-16-be"),
    "windows code page": lambda t: text(t).encode("cp1252"),
    "crlf": lambda t: text(t, lineterminator="\r\n").encode(),
    "cr": lambda t: text(t, lineterminator="\r").encode(),
    "semicolons and decimal commas": lambda t: text(t, sep=";", decimal=",").encode(),
    "tabs": lambda t: text(t, sep="\t").encode(),
    "title rows": lambda t: ("sep=,\nSleep study, days 0 to 9\n\n" + text(t)).encode(),
    "empty rows": lambda t: text(t).replace("\nA,", "\n\n,,,\n  \nA,").encode(),
    "padded cells": lambda t: text(t.drop(columns="note")).replace(",", " , ").encode(),
    "missing values": with_missing,
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "xlsx": lambda t: workbook(t.replace("=1+1", "sum"), startrow=2, startcol=1),
    "parquet": lambda t: t.to_parquet(),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_fit(way, table, sleep_model, run, tmp_path):
    (tmp_path / "data").write_bytes(WAYS[way](table))
    code, out, _ = run("fit", tmp_path / "data", FORMULA, "--json")
    result = json.loads(out)
    assert (code, result["nobs"], result["num_groups"], result["num_dropped"]) == (
        0,
        180,
        {"id": 18},
        9 * (way == "missing values"),
    )
    np.testing.assert_allclose(list(result["fixed"].values()), sleep_model.fixef())
    assert result["loglik"] == pytest.approx(sleep_model.loglik)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (".", ","), (" ", ","), ("\u00a0", "."), ("'", ".")])
def test_thousands_separators_that_leave_no_doubt(separator, mark, table, sleep_model, run, tmp_path):
    spelt = [f"{4 * value:,.4f}".translate({ord(","): separator, ord("."): mark}) for value in table["durée"]]
    (tmp_path / "data").write_bytes(text(table.assign(durée=spelt)).encode())
    code, out, err = run("fit", tmp_path / "data", FORMULA, "--json")
    assert (code, err) == (0, "")
    np.testing.assert_allclose(list(json.loads(out)["fixed"].values()), 4 * sleep_model.fixef())


@pytest.mark.parametrize("label", ["a", "A.", "Ａ", "e\u0301"])
def test_labels_that_look_alike_stay_apart_with_a_warning(label, table, run, tmp_path):
    (tmp_path / "data").write_bytes(text(table.replace("H", label)).encode())
    code, out, err = run("fit", tmp_path / "data", FORMULA, "--json")
    assert (code, json.loads(out)["num_groups"]) == (0, {"id": 18})
    assert "look alike" in err and ascii(label) in err


FAULTS = {
    "day or month": (lambda t: text(t.assign(days=[f"{1 + d}/1/2024" for d in t["days"]])), "cannot be told apart"),
    "stray word": (lambda t: text(t).replace("A,3,", "A,three,"), "'three'"),
    "stray word in the response": (lambda t: text(t) + "A,1,absent,n\n", "(line 182) holds the text 'absent'"),
    "thousands or decimals": (
        lambda t: text(t.assign(days=[f"{1 + d},250" for d in t["days"]])),
        "decimals or thousands",
    ),
    "uneven row": (lambda t: text(t) + "A,1,2,3,4\n", "5 fields"),
    "total row": (lambda t: text(t) + "Total,810,53731,\n", "summary. Remove row 181 (line 182)"),
    "misspelt": (lambda t: text(t).replace("days", "Days"), "Did you mean `Days`"),
    "twice": (lambda t: text(t).replace("note", "days"), "2 columns named"),
    "empty": (lambda t: "", "empty"),
    "header only": (lambda t: text(t.head(0)), "no rows"),
    "binary": (lambda t: "\x7fELF\0" + "x" * 500, "not text"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_files_give_one_line_and_status_2(fault, table, run, tmp_path):
    content, message = FAULTS[fault]
    (tmp_path / "data.csv").write_bytes(content(table).encode())
    code, out, err = run("fit", tmp_path / "data.csv", FORMULA, "--json")
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "absent.csv", FORMULA],
        ["fit", "data.csv"],
        ["fit", "data.csv", FORMULA, "--family", "normal"],
        ["fit", "data.csv", FORMULA, "--save", "data.csv"],
        ["fit", "data.csv", FORMULA, "--save", "absent/model"],
        ["fit", "data.csv", FORMULA, "--reml", "--method", "moments"],
        ["summary", "data.csv"],
        [],
    ],
)
def test_bad_arguments_give_one_line_and_lose_nothing(arguments, table, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert len(pd.read_csv("data.csv")) == 180


def test_fit_save_summary_and_predict(table, run, tmp_path):
    data, saved, new = tmp_path / "data.csv", tmp_path / "model", tmp_path / "new.csv"
    table.to_csv(data, index=False)
    _, summary, _ = run("fit", data, FORMULA, "--reml", "--save", saved)
    assert "REML" in summary and run("summary", saved) == (0, summary, "")
    new.write_text("id,days\n007,1\n7,1\n99,1\n7,NA\n,\n07,2\n")
    found = pd.read_csv(io.StringIO(run("predict", saved, new, "--interval", 0.9)[1]))
    expected = mhglm.load(saved).predict_interval(
        {"id": ["007", "7", "99", "7", None, "07"], "days": [1, 1, 1, None, None, 2]}, level=0.9
    )
    pd.testing.assert_frame_equal(found, expected)
    effects = pd.read_csv(io.StringIO(run("summary", saved, "--ranef")[1]), dtype={"group": str})
    assert set(effects["group"]) == set(LABELS) - {"=1+1"} | {"'=1+1"}


@pytest.mark.slow
def test_the_command_keeps_its_compiled_programs(table, tmp_path):
    table.to_csv(tmp_path / "data.csv", index=False)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "MHGLM_"))}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    command = [sys.executable, "-m", "mhglm", "fit", tmp_path / "data.csv", FORMULA, "--json", "--progress"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["status"] == "ok" and "passes" in done.stderr
    assert list(tmp_path.glob("**/mhglm/programs/*.program"))


def test_degrees_of_freedom_and_anova(run, table, tmp_path):
    table.to_csv(data := tmp_path / "data.csv", index=False)
    status, out, _ = run("fit", data, FORMULA, "--reml", "--df", "satterthwaite", "--save", model := tmp_path / "model")
    assert status == 0 and "Pr(>|t|)" in out and " 17.0 " in out and run("summary", model, "--df")[1] == out
    assert run("summary", model)[1] == out and "Pr(>|z|)" in run("summary", model, "--df", "none")[1]
    default, by_ml = (json.loads(run("fit", data, FORMULA, "--json", *more)[1]) for more in ([], ["--ml", "--df=none"]))
    assert default["reml"] and not by_ml["reml"] and default["loglik"] == by_ml["loglik"] and "df" not in by_ml
    assert [own["std_error"]["days"] for own in (default, by_ml)] == pytest.approx([1.54579, 1.50224], rel=1e-4)
    assert json.loads(run("summary", model, "--json", "--df")[1])["df"]["days"] == pytest.approx(17, rel=1e-4)
    status, out, _ = run("anova", model)
    assert status == 0 and "F tests" in out and out.split()[-5:] == ["days", "45.85", "1", "17", "3.264e-06"]
    test = json.loads(run("anova", model, "--json", "--df", "none")[1])["days"]
    assert test["den_df"] is None and test["statistic"] == pytest.approx(45.853, rel=1e-4) and test["p_value"] < 1e-10
    for arguments in (
        ["fit", data, FORMULA, "--ml", "--reml"],
        ["summary", model, "--df", "kr"],
        ["anova", data],
    ):
        status, out, error = run(*arguments)
        assert (status, out, error.count("\n")) == (2, "", 1)
