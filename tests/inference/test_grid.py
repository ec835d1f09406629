"""The reference grid: what weights, nested factors and shared columns make of it, in memory and over partitions."""

import json
import warnings

import dask.config
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE

import mhglm
from mhglm.distributed.agreement import Reader, agree
from mhglm.distributed.partitions import partitions_of
from mhglm.formula import cells
from mhglm.formula.design import learn_design
from mhglm.formula.parsing import parse_formula
from mhglm.io.names import Wanted
from mhglm.io.reading import read_table

TABLE = pd.DataFrame(json.loads((REFERENCE / "means.json").read_text())["table"])
TABLE = TABLE.assign(
    w=np.where(TABLE["x"] > 0.8, 9, 1), hit=1 * (TABLE["y"] > 0), grade=np.digitize(TABLE["y"], [0, 1])
)


def fit(formula, table=TABLE, family="gaussian", **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped the fixed columns")
        return mhglm.fit(formula, table, family, reml=False, **options)


def agreed(text, table, family="gaussian", parts=7, **arguments):
    formula = parse_formula(text)
    partitions, _ = partitions_of(
        dd.from_pandas(table, parts), Wanted([*formula.columns(formula.used), *arguments.values()])
    )
    with dask.config.set(scheduler="synchronous"):
        return agree(Reader(formula, {}, arguments, {}), partitions, family)[1]


def means(model, *arguments, **options):
    return model.marginal_means(*arguments, df=None, **options)["estimate"].to_numpy()


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", "poisson"),
        ("count", "negative_binomial"),
        ("count", "zero_inflated_poisson"),
        ("hit", "binomial"),
        ("grade", "ordinal"),
        ("share", "beta"),
    ],
)
def test_a_weight_that_counts_rows_does_so_on_the_grid(response, family):
    formula, table = f"{response} ~ f + poly(x, 2) + offset(log(n) / 9)", TABLE.assign(shift=TABLE["x"] / 9)
    short = fit(formula, table, family, weights="w", offset="shift")
    long = fit(formula, table.loc[table.index.repeat(table["w"])], family, offset="shift")
    assert short.family.weights_count_rows
    np.testing.assert_allclose(means(short, "f"), means(long, "f"), atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian", "quasipoisson"])
def test_a_precision_does_not(family):
    assert agreed("size ~ x + (1 | g)", TABLE, family, weights="w").typical["x"] == pytest.approx([TABLE["x"].mean()])


@pytest.mark.parametrize(("response", "is_counted"), [("hit", True), ("cbind(hit, 1 - hit)", True), ("share", False)])
def test_partitions_count_binary_rows_but_not_the_trials_of_shares(response, is_counted):
    table = TABLE.assign(share=TABLE["share"].where(TABLE.index < 5, 0))  # Only one partition shows a share.
    design = agreed(f"{response} ~ x + offset(log(n)) + (1 | g)", table, "binomial", weights="w", offset="t")
    expected = np.average(TABLE[["x", "n", "t"]], axis=0, weights=TABLE["w"] if is_counted else None)
    np.testing.assert_allclose(np.ravel(list(design.typical.values())), expected)


@given(
    st.integers(0, 999),
    st.sampled_from(
        ["f + line + plot + h", "f / part * flag", "plot + f", "factor(t) + x:t + I(f == 'a') + as.numeric(factor(h))"]
    ),
    st.sampled_from(["g", "line", "t"]),
)
def test_partitions_agree_on_the_cells(seed, text, order):
    table = TABLE.sample(60, random_state=seed).sort_values(order, ignore_index=True)
    table.loc[seed % 60, "f"] = "a"  # which may undo the nesting, and which no single partition need show
    found = agreed(f"y ~ {text} + (1 | g)", table)
    expected = learn_design(found.formula, read_table(table, found.formula.columns(found.formula.used)))
    assert found.nests == expected.nests and found.fixed == expected.fixed
    assert [list(own) for own in found.column_levels.values()] == [list(own) for own in expected.column_levels.values()]


@given(st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=1, max_size=12))
def test_a_few_rows_tell_which_factors_are_nested(rows):
    def nested(table):
        return [[table.groupby(inner)[outer].nunique().max() == 1 for outer in table] for inner in table]

    table = pd.DataFrame(rows)
    assert nested(table.iloc[cells.telling_rows(list(table.to_numpy().T))]) == nested(table)


def test_nested_means_are_averaged_from_the_inside_out():
    model = fit("y ~ f + line + plot + h")
    plots = TABLE[["f", "line", "plot"]].drop_duplicates()
    plots["mean"] = np.mean([model.predict(plots.assign(h=h)) for h in "uv"], axis=0)
    lines = plots.groupby(["f", "line"])["mean"].mean()
    assert means(model, "h").mean() == pytest.approx(lines.groupby("f").mean().mean())
    some = model.marginal_means("f", at={"line": ["ap1", "ap3", "cp2"]})
    assert some["f"].tolist() == ["a", "c"]
    np.testing.assert_allclose(some["estimate"], [lines["a"][["ap1", "ap3"]].mean(), lines["c"]["cp2"]])
    assert model.marginal_means("line").iloc[:, :2].to_numpy().tolist() == list(map(list, lines.index))
    assert model.marginal_means("line", pairwise=True)["contrast"][2] == "a ap1 - b bp1"
    assert model.marginal_means("plot", "line", True)["line"].tolist() == ["ap1", "bp1", "cp1"]  # Others have one plot.
    with pytest.raises(mhglm.InputError, match="no combination"):
        model.marginal_means("h", at={"f": "a", "line": "bp1"})
    (axis,) = model.plot("means", "line", by="f").axes
    assert [np.round(bars.lines[0].get_xdata().astype(float)).tolist() for bars in axis.containers] == [
        [0, 1, 2],
        [3, 4],
        [5, 6],
    ]


def test_every_way_to_write_a_nesting_has_the_same_tests():
    first, second = (fit(f"y ~ {terms}").anova(df=None).to_numpy() for terms in ("f / line / plot", "f + line + plot"))
    assert first[:, 1].tolist() == [2, 4, 3]
    np.testing.assert_allclose(second, first, rtol=1e-6)
    assert fit("y ~ f:line").anova(df=None)["df"].item() == 6


def test_an_empty_cell_is_not_taken_for_nesting():
    table = TABLE.query("f != 'c' or h != 'v'")
    for formula in ("y ~ f * h", "y ~ f:h", "y ~ f * h / part"):
        assert fit(formula, table).marginal_means("f")["estimable"].tolist() == [True, True, False]


def test_a_condition_is_a_factor_where_it_is_named():
    model, plain = fit("y ~ f * I(x > 0) + x"), fit("y ~ f * high + x", TABLE.eval("high = x > 0"))
    np.testing.assert_allclose(means(model, "f", "I(x > 0)"), means(plain, "f", "high"))
    np.testing.assert_allclose(means(model, "f", at={"I(x > 0)": [False, True]}), means(plain, "f"))
    assert model.marginal_means(["x", "I(x > 0)"], at={"x": [-1, 1]})["I(x > 0)"].tolist() == [False, True]


def test_a_boolean_that_never_changes_is_held_at_its_value():
    model, plain = fit("y ~ f * flag", TABLE.assign(flag=True)), fit("y ~ f")
    np.testing.assert_allclose(means(model, "f"), means(plain, "f"))
    with pytest.warns(mhglm.FitWarning, match="for flag, f:flag to"):
        assert model.anova().loc["f", "statistic"] == pytest.approx(plain.anova().loc["f", "statistic"])


def test_labels_that_are_compared_or_numbered_are_stepped_through():
    table = TABLE.astype({"f": "category"})
    grid = pd.MultiIndex.from_product([list("uv"), list("abc")], names=["h", "f"]).to_frame(index=False)
    for formula in ("y ~ h * I(f == 'a')", "y ~ f + h:as.numeric(f)", "y ~ h * I(2 * (f == 'a'))"):
        model = fit(formula, table)
        np.testing.assert_allclose(means(model, "h"), model.predict(grid).reshape(2, 3).mean(axis=1))
    model = fit("y ~ h * poly(as.numeric(f), 2)", table)
    np.testing.assert_allclose(means(model, "f", "h"), model.predict(grid), atol=1e-15)  # The first is zero.
    np.testing.assert_allclose(means(model, "h", at={"as.numeric(f)": 2}), means(model, "h", at={"f": "b"}))


def test_a_shared_column_goes_by_either_name_and_keeps_to_its_levels(monkeypatch):
    model = fit("y ~ factor(t) + x:t")
    np.testing.assert_allclose(means(model, "factor(t)"), means(model, "t"))
    with pytest.raises(mhglm.InputError, match=r"`factor\(t\)` has no level 3. It has 0, 1, 2, 5"):
        model.marginal_means("t", at={"t": 3})
    monkeypatch.setattr(cells, "MOST_VALUES", 10)
    model = fit("y ~ f + x + cut(x, 2)")
    with pytest.raises(mhglm.InputError, match="Give some in `at`"):
        model.marginal_means("f")
    np.testing.assert_allclose(means(model, "f", at={"x": 0.25}), model.predict({"f": list("abc"), "x": 0.25}))
