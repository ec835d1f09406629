"""`compare` knows the data of its two fits by value."""

import pytest

import mhglm

SMALL, LARGE, REML = "Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)", mhglm.Refined(reml=True)


def swapped(column, first, second):
    values = column.to_numpy(copy=True)
    values[[first, second]] = values[[second, first]]
    return values


CHANGES = {
    "centred at the same mean": (lambda t: t.assign(Reaction=2 * t["Reaction"] - t["Reaction"].mean()), "responses"),
    "one response": (lambda t: t.assign(Reaction=t["Reaction"] + 1e-3 * (t.index == 5)), "responses"),
    "two days swapped": (lambda t: t.assign(Reaction=swapped(t["Reaction"], 0, 1)), "for the same `Days`"),
    "two subjects swapped": (lambda t: t.assign(Reaction=swapped(t["Reaction"], 0, 10)), "groups of `Subject`"),
    "weights doubled": (lambda t: t.assign(w=2.0), "weights"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_other_data_are_refused(change, sleepstudy, sleep_model, tmp_path):
    changed, message = CHANGES[change]
    mhglm.fit(SMALL, changed(sleepstudy.assign(w=1.0)), weights="w").save(tmp_path / "model")
    with pytest.raises(mhglm.InputError, match=f"different .*{message}"):
        mhglm.compare(mhglm.load(tmp_path / "model"), sleep_model)


def test_the_same_data_in_another_order_and_under_other_names(sleepstudy, sleep_model):
    other = sleepstudy.sample(frac=1, random_state=0).set_axis(["y", "x", "g"], axis=1).assign(w=1)
    found = mhglm.compare(mhglm.fit("y ~ x + (1 | g)", other, weights="w"), sleep_model)
    assert found["statistic"].iloc[1] == pytest.approx(42.139, abs=1e-3)  # lme4's anova


def test_reml_needs_the_same_fixed_columns_in_value(sleepstudy):
    large = mhglm.fit(LARGE, sleepstudy, method=REML)
    renamed = mhglm.fit(
        "Reaction ~ 0 + t + one + (1 | Subject)", sleepstudy.eval("t = Days").assign(one=1), method=REML
    )
    assert mhglm.compare(renamed, large)["statistic"].iloc[1] == pytest.approx(1786.4651 - 1743.6283, abs=1e-3)
    for days in (24 * sleepstudy["Days"], sleepstudy["Days"] ** 2):
        with pytest.raises(mhglm.InputError, match="same values"):
            mhglm.compare(mhglm.fit(SMALL, sleepstudy.assign(Days=days), method=REML), large)
