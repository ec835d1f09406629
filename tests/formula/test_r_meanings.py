"""Formulas mean what they mean in R, or are refused. reference/formulas.R stored R's answers."""

import json
import pickle

import dask.config
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import PEERS, REFERENCE

import mhglm
from mhglm.distributed.agreement import Reader, agree
from mhglm.distributed.partitions import partitions_of
from mhglm.formula.design import learn_design
from mhglm.formula.parsing import parse_formula
from mhglm.formula.rows import apply_design
from mhglm.formula.scope import find_constants, with_constants
from mhglm.io.names import Wanted
from mhglm.io.reading import read_table

STORED = json.loads((REFERENCE / "formulas.json").read_text())
TABLE = pd.DataFrame(PEERS["table"]).assign(
    dose=STORED["dose"], arm=lambda table: pd.Categorical(table["f"], ["unused", "c", "b", "a"])
)
SCOPE = {"k2": np.int64(2), "cuts": np.array([-np.inf, -0.5, 0.5, np.inf]), "order": [100, 0, 25, 4], "base": "b"}
SCOPE |= {"yes": True, "pi": "a word, which cannot be the number", "x": np.ones(36), "w": 1.0}
each_matrix = pytest.mark.parametrize("stored", STORED["matrices"], ids=lambda stored: stored["text"])


def bound(text):
    formula = parse_formula(f"y ~ {text} + (1 | g)")
    return with_constants(formula, {k: v for k, v in find_constants(formula, SCOPE).items() if k not in TABLE})


def rows_of(formula, frame):
    return read_table(frame, formula.columns(formula.used))


@each_matrix
def test_matrices_are_rs_and_new_rows_keep_them(stored):
    formula, expected = bound(stored["text"]), np.transpose(stored["x"])
    design = learn_design(formula, rows_of(formula, TABLE))
    np.testing.assert_allclose(apply_design(design, rows_of(formula, TABLE)).x, expected, atol=1e-8)
    if stored["levels"]:
        assert list(map(str, design.levels[formula.predictors[0]])) == [
            level.replace(" ", "").replace("Inf", "inf") for level in stored["levels"]
        ]
    assert json.loads(json.dumps(design.states)) == design.states
    for row in (0, 7, 35):
        new = {name: [value] for name, value in TABLE.iloc[row].items()}
        np.testing.assert_allclose(apply_design(design, rows_of(formula, new)).x[0], expected[row], atol=1e-8)


@each_matrix
def test_partitions_agree_on_the_same_matrices(stored):
    formula = bound(stored["text"])
    frame = dd.from_pandas(TABLE.sort_values("dose", ascending=False, ignore_index=True), 6)
    partitions, _ = partitions_of(frame, Wanted(formula.columns(formula.used)))
    with dask.config.set(scheduler="synchronous"):
        design = agree(Reader(formula, {}, {}, {}), partitions, "gaussian")[1]
    np.testing.assert_allclose(apply_design(design, rows_of(formula, TABLE)).x.T, stored["x"], atol=1e-8)


@pytest.mark.parametrize("stored", STORED["terms"], ids=lambda stored: stored["text"])
def test_terms_are_rs(stored):
    assert list(map(set, bound(stored["text"]).fixed)) == [set(term.split(":")) - {""} for term in stored["terms"]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x:1", "no terms"),
        (f"({'+'.join('abcdefghijklmnopqrst')})^20", "too many terms"),
        ("cut(x, 1)", "number of intervals"),
        ("cut(x, c(1, 1, 2))", "distinct breaks"),
        ("cut(x, 3, labels=c('a', 'b'))", "2 `labels` for 3 levels"),
        ("factor(dose, levels=c(0, 4))", "lacks the value '25'"),
        ("factor(dose, exclude=0)", "`factor` has no argument `exclude`"),
        ("mean(x, 0.1)", "`mean` has too many arguments"),
        ("as.numeric(f)", "holds the text 'a'"),
        ("interaction(factor(h, labels=c('a', 'aa')), factor(h, labels=c('b', 'ab')), sep='')", "both be named"),
        ("log(k2)", "no column `k2`"),
        ("I(x * cuts)", "no column `cuts`"),
        ("poly(x, absent)", "no column `absent`"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(mhglm.InputError, match=message):
        formula = bound(text)
        learn_design(formula, rows_of(formula, TABLE))


def test_a_constant_is_kept_with_the_model_and_a_column_comes_first(sleepstudy, tmp_path):
    period, days = 7, sleepstudy["Days"]
    formula = "Reaction ~ sin(2 * pi * Days / period) + (1 | Subject)"
    sleepstudy.to_csv(tmp_path / "data")
    model = mhglm.fit(formula, tmp_path / "data")
    expected = mhglm.fit("Reaction ~ x + (1 | Subject)", sleepstudy.assign(x=np.sin(2 * np.pi * days / period)))
    model.save(tmp_path / "model")
    for kept in (model, mhglm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(kept.predict(sleepstudy.assign(period=3)), expected.fitted())
    by_column = mhglm.fit(formula, sleepstudy.assign(pi=1.0, period=5))
    expected = mhglm.fit("Reaction ~ x + (1 | Subject)", sleepstudy.assign(x=np.sin(2 * days / 5)))
    assert by_column.loglik == pytest.approx(expected.loglik)


def test_a_transform_means_the_same_whatever_the_caller_has_defined(sleepstudy):
    def asin(values):
        return values

    model = mhglm.fit("Reaction ~ asin(Days / 9) + (1 | Subject)", sleepstudy)
    table = sleepstudy.assign(x=np.arcsin(sleepstudy["Days"] / 9))
    np.testing.assert_allclose(model.fixef(), mhglm.fit("Reaction ~ x + (1 | Subject)", table).fixef())


def test_a_level_number_that_the_fit_has_not_seen(sleepstudy):
    model = mhglm.fit("Reaction ~ as.numeric(factor(Days^2)) + (1 | Subject)", sleepstudy)
    assert model.fixef().iloc[1] == pytest.approx(10.46729, rel=1e-6)
    with pytest.raises(mhglm.InputError, match="has not seen the value '100'"):
        model.predict({"Days": [10], "Subject": [308]})


def test_a_model_saved_with_the_first_releases_meanings_keeps_them():
    """Never write these two files again."""
    model = mhglm.load(REFERENCE / "version-1-meanings.mhglm")
    expected = json.loads((REFERENCE / "version-1-meanings.json").read_text())
    np.testing.assert_allclose(model.predict(TABLE), expected, rtol=1e-12)
