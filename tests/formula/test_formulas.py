"""What a formula means, against lme4's design matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PEERS

import mhglm
from mhglm.formula.design import learn_design
from mhglm.formula.nesting import nest
from mhglm.formula.parsing import parse_formula
from mhglm.formula.rows import apply_design, group_labels
from mhglm.formula.scope import find_functions
from mhglm.io.reading import read_table

TABLE = pd.DataFrame(PEERS["table"])


def matrices(text, frame=TABLE):
    formula = parse_formula(text)
    find_functions(formula, {})
    table = read_table(frame, formula.columns(formula.used))
    design = learn_design(formula, table)
    return design, apply_design(design, table), nest(design, group_labels(design, table))


@pytest.mark.parametrize("stored", PEERS["designs"], ids=lambda stored: stored["formula"])
def test_designs_agree_with_lme4(stored):
    design, rows, (hierarchy, codes) = matrices(stored["formula"])
    np.testing.assert_allclose(rows.x.T, stored["x"], atol=1e-9)
    parts = [(np.column_stack(rows.z_columns(groups.name)), own) for groups, own in zip(hierarchy, codes, strict=True)]
    products = sum(z @ z.T * (own[:, None] == own) for z, own in parts)
    np.testing.assert_allclose(products @ np.sin(np.arange(1, 37)), stored["zz"], atol=1e-8)
    assert (
        sum(size * (size + 1) // 2 for part in design.random.values() for size in part.blocks) == stored["parameters"]
    )
    np.testing.assert_allclose(0 if rows.offset is None else rows.offset, stored["offset"] or 0, atol=1e-9)


def test_names_are_formulaics():
    import formulaic

    for terms in ("x * f", "0 + f + w", "f:h + x", "C(k) + np.log(x)", "C(f, contr.sum)"):
        design, *_ = matrices(f"y ~ {terms} + (1 | g)")
        assert [column.name for column in design.fixed] == list(formulaic.model_matrix(terms, TABLE).columns)


def test_double_bars_are_diagonal_for_factors_too():
    assert matrices("y ~ 1 + (f + x || g)")[0].random["g"].blocks == (1, 1, 1, 1)


def test_nested_factors_are_named_outermost_first():
    assert [groups.name for groups in matrices("y ~ 1 + (1 | g/s)")[2][0]] == ["g", "g:s"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ x + (1 | g)", "needs a response"),
        ("y ~ x + 1 | g", "misplaced"),
        ("y ~ x + (1 | g", "cannot be read"),
        ("y ~ x + (0 | g)", "no effects"),
        ("y ~ x + (1 | g) + (x | g)", "twice"),
        ("y ~ x^2 + (1 | g)", r"I\(x\^2\)"),
        ("y ~ lg(x) + (1 | g)", "Did you mean `log`"),
        ("y ~ log(w) + (1 | g)", "not a number in row"),
        ("y ~ __import__('os') + (1 | g)", "not a known transform"),
    ],
)
def test_errors_say_what_is_wrong(text, message):
    with pytest.raises(mhglm.InputError, match=message):
        matrices(text)


PIECES = [
    "y",
    "x",
    "w",
    "f",
    "g",
    "s",
    "0",
    "1",
    "2",
    "~",
    "+",
    "-",
    "*",
    ":",
    "/",
    "^",
    "|",
    "||",
    "(",
    ")",
    ",",
    "`",
    "'",
    "=",
]
PIECES += [
    "log(",
    "I(",
    "poly(",
    "offset(",
    "cbind(",
    "factor(",
    "scale(",
    "C(",
    "bs(",
    "%in%",
    ".",
    " ",
    "é",
    "(1 | g)",
]
terms = st.recursive(
    st.sampled_from(["x", "w", "f", "g", "s", "0", "1", "2", "'a'"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", ":", "/", "^", "|", "||", ",", ">", "=="]), inner).map(
            "".join
        ),
        st.tuples(
            st.sampled_from(["(", "-(", "I(", "log(", "poly(", "factor(", "offset(", "scale(", "cut(", "ns("]), inner
        ).map(lambda pair: "".join(pair) + ")"),
    ),
    max_leaves=6,
)


@settings(max_examples=1200)
@given(
    st.one_of(
        st.text(),
        st.lists(st.sampled_from(PIECES)).map(lambda parts: "y ~ " + "".join(parts)),
        st.tuples(terms, terms).map(lambda pair: "y ~ {} + ({} | g)".format(*pair)),
    )
)
def test_any_text_gives_a_design_or_an_input_error(text):
    try:
        _, rows, _ = matrices(text)
    except mhglm.InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert len(rows.x) == 36 and np.isfinite(rows.x).all()
