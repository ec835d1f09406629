"""Booleans and contrast matrices: the columns that they give, whatever holds them, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PEERS

import mhglm
from mhglm.formula.design import learn_design
from mhglm.formula.parsing import parse_formula
from mhglm.formula.rows import apply_design
from mhglm.formula.scope import find_constants, with_constants
from mhglm.io.reading import read_table

TABLE = pd.DataFrame(PEERS["table"]).assign(flag=lambda table: table["w"] > 0)
STEPS = np.array([[-2, 0], [1, -1], [1, 1]])


def columns(text, source=TABLE, new=None, **scope):
    formula = parse_formula(f"y ~ {text}")
    formula = with_constants(formula, find_constants(formula, scope))
    fitted, predicted = (
        read_table(own, formula.columns(formula.used)) for own in (source, source if new is None else new)
    )
    design = learn_design(formula, fitted)
    return pd.DataFrame(apply_design(design, predicted).x, columns=[column.name for column in design.fixed])


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object, "file"])
def test_a_boolean_of_any_type_is_a_factor(dtype, tmp_path):
    if dtype == "file":
        TABLE.assign(flag=np.where(TABLE["flag"], "TRUE", "FALSE")).to_csv(source := tmp_path / "data.csv")
    else:
        source = TABLE.astype({"flag": dtype})
    found, flag, x = columns("flag + x:flag", source), TABLE["flag"], TABLE["x"]
    assert [set(name.split(":")) for name in found] == [
        {"Intercept"},
        {"flag"},
        {"x", "flag[False]"},
        {"x", "flag[True]"},
    ]
    np.testing.assert_allclose(found.T, [x**0, flag, x * ~flag, x * flag])


@pytest.mark.parametrize("text", ["I(w > 0)", "I(!flag)", "I(f == 'a' | flag)", "ifelse(w > 0, TRUE, FALSE)"])
def test_so_is_a_condition(text):
    assert list(columns(f"0 + {text}")) == [f"{text}[False]", f"{text}[True]"]
    assert list(columns(text)) == ["Intercept", text] and list(columns(f"0 + as.numeric({text})")) == [
        f"as.numeric({text})"
    ]


def test_new_rows_may_spell_a_boolean_as_numbers_or_text_and_show_a_level_that_the_fit_lacked():
    for flag in ([1, 0], [1.0, 0.0], ["true", "FALSE"]):
        found = columns("0 + flag", TABLE.assign(flag=False), {"y": [0, 0], "flag": flag})
        assert found.to_numpy().tolist() == [[0, 1], [1, 0]]
    with pytest.raises(mhglm.InputError, match="Use one of 'False', 'True'"):
        columns("flag", new={"y": [0], "flag": [2]})


def test_a_frame_names_the_contrasts_and_its_index_the_levels():
    expected = STEPS[pd.factorize(TABLE["f"], sort=True)[0]]
    frame = pd.DataFrame(STEPS, list("abc"), ["rest", "last"])
    for given_as in (frame, frame.iloc[::-1], frame.reset_index(drop=True), frame.to_dict("list")):
        found = columns("C(f, m)", m=given_as)
        assert list(found) == ["Intercept", "C(f, m)[rest]", "C(f, m)[last]"]
        np.testing.assert_array_equal(found.iloc[:, 1:], expected)
    assert list(columns("C(f, contrasts=m)", m=STEPS.tolist()))[1:] == [f"C(f, contrasts=m)[{j}]" for j in (1, 2)]
    np.testing.assert_array_equal(columns("C(f, c(-2, 1, 1))").iloc[:, 1], expected[:, 0])
    assert list(columns("C(f, contr.sdif)"))[1:] == ["C(f, contr.sdif)[D.b]", "C(f, contr.sdif)[D.c]"]
    np.testing.assert_array_equal(*(columns(text, m="contr.sdif") for text in ("C(f, m)", "C(f, MASS::contr.sdif)")))
    np.testing.assert_array_equal(
        columns("C(f, m, levels=order)", m=STEPS[::-1], order=list("cba")).iloc[:, 1:], expected
    )


@given(st.integers(0, 999), st.integers(1, 2))
def test_any_contrasts_span_the_same_model(seed, count):
    matrix = np.random.default_rng(seed).normal(size=(3, count))
    found, plain = columns("C(f, m) * x", m=matrix), columns("f * x")
    assert np.linalg.matrix_rank(found) == np.linalg.matrix_rank(np.hstack([found, plain])) == 6


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (STEPS.T, "2 rows, for the 3 levels a, b, c"),
        (np.eye(3), "at most 2 contrasts"),
        ([[1, 2], [2, 4], [3, 6]], "singular"),
        ([1, 1, 1], "singular"),
        ([0, 0, 0], "singular"),
        ([1, np.nan, 0], "finite"),
        ([1j, 0, 1], "real"),
        ([], "finite"),
        ([[1, 2], [3], [4, 5]], "not a matrix"),
        (["a", "b", "c"], "not a matrix"),
        (np.ones((3, 2, 2)), "not a matrix"),
        (2, "not a matrix"),
        (len, "not a matrix"),
        ("contr.none", "must be contr.treatment"),
        (pd.DataFrame(STEPS, list("abd")), "name each of its levels once: a, b, c"),
        (pd.DataFrame(STEPS, list("abb")), "name each of its levels once"),
        (pd.DataFrame(STEPS, columns=["one", "one"]), "same name"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(mhglm.InputError, match=message):
        columns("C(f, m)", m=matrix)


def test_a_model_keeps_its_matrix_and_its_booleans(tmp_path):
    steps = pd.DataFrame(STEPS, list("abc"), ["rest", "last"])
    model = mhglm.fit("y ~ C(f, steps) + x:flag + (1 | g)", TABLE, reml=True)
    model.save(tmp_path / "model")
    steps[:] = 0
    for kept in (model, mhglm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(kept.predict(TABLE[3:4]), model.fitted()[3:4])
        assert kept.contrast("C(f, steps)[last]")["estimate"].item() == pytest.approx(model.fixef().iloc[2])


def test_uncorrelated_effects_depend_on_the_reference_level_unless_the_contrasts_are_symmetric():
    rng, g, a = np.random.default_rng(0), np.arange(200) // 10, np.arange(200) % 2
    table = {"g": g, "a": a, "y": rng.normal(size=200) + rng.normal(size=20)[g] + 2 * a * rng.normal(size=20)[g]}

    def logliks(term):
        return [mhglm.fit(f"y ~ {term} + ({term} || g)", table | {"a": own}, reml=False).loglik for own in (a, 1 - a)]

    assert np.ptp(logliks("factor(a)")) > 1 and np.ptp(logliks("C(a, contr.sum)")) < 1e-6
