"""Power, against the noncentral t and F, and against a loop of `fit`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mhglm
from mhglm.model import power as analysis
from mhglm.model.resizing import resized
from mhglm.runtime import host_batches, threads

FORMULA = "y ~ arm + (1 | clinic)"
TRIAL = pd.DataFrame({"clinic": np.repeat(np.arange(12), 10), "arm": np.repeat([0, 1], 60)})
EFFECTS = {"fixed": {"Intercept": 3, "arm": 1.2}, "random_cov": {"clinic": 1.0}, "dispersion": 2}

pytestmark = pytest.mark.filterwarnings("error::mhglm.FitWarning")


def by_noncentral_t(clinics, effect=1.2, variance=1 + 2 / 10, alpha=0.05):
    df, centre = clinics - 2, effect / np.sqrt(4 * variance / clinics)
    return stats.ncf.sf(stats.f.isf(alpha, 1, df), 1, df, centre**2)


def assert_near(table, expected, replicates):
    assert np.all(np.abs(table["power"] - expected) < 3 * np.sqrt(expected * (1 - expected) / replicates))


@pytest.fixture(scope="module")
def pilot():
    rng = np.random.default_rng(0)
    return mhglm.fit(FORMULA, TRIAL.assign(y=rng.normal(size=120) + rng.normal(size=12)[TRIAL["clinic"]]))


def test_a_balanced_trial_has_the_power_of_the_noncentral_t():
    table = mhglm.power(FORMULA, TRIAL, **EFFECTS, groups={"clinic": [8, 12, 30]}, replicates=20_000)
    assert list(table) == ["clinic", "term", "power", "lower", "upper", "failed"] and not table["failed"].any()
    assert_near(table, by_noncentral_t(table["clinic"].to_numpy()), 20_000)
    exact = stats.binomtest(round(table["power"][0] * 20_000), 20_000).proportion_ci()
    np.testing.assert_allclose(table.loc[0, ["lower", "upper"]].to_numpy(float), exact, rtol=1e-7)
    (axis,) = table.plot().axes
    np.testing.assert_array_equal(axis.lines[0].get_xydata(), table[["clinic", "power"]])
    plt.close("all")


def test_with_no_effect_it_is_the_level():
    effects = EFFECTS | {"fixed": {"Intercept": 3, "arm": 0}}
    assert_near(mhglm.power(FORMULA, TRIAL, **effects, replicates=20_000, alpha=0.1), 0.1, 20_000)


def test_a_factor_has_the_power_of_the_noncentral_f():
    table, means = TRIAL.assign(arm=np.repeat(list("abc"), 40)), np.array([0, 0.5, 2])
    effects = EFFECTS | {"fixed": {"Intercept": 0, "arm[T.b]": 0.5, "arm[T.c]": 2}}
    found = mhglm.power("~ arm + (1 | clinic)", table, **effects, replicates=10_000)
    assert found["term"].tolist() == ["arm"]
    assert_near(found, stats.ncf.sf(stats.f.isf(0.05, 2, 9), 2, 9, 12 * means.var() / 1.2), 10_000)


def test_a_pilot_gives_what_is_not_given(pilot, tmp_path):
    found = pilot.power(fixed={"arm": 1.2}, replicates=10_000)
    variance = pilot.random_cov()["clinic"].iloc[0, 0] + pilot.dispersion / 10
    assert_near(found, by_noncentral_t(12, variance=variance), 10_000)
    pilot.save(tmp_path / "pilot.mhglm")
    planned = TRIAL.assign(clinic=TRIAL["clinic"] + 100)
    assert mhglm.load(tmp_path / "pilot.mhglm").power(planned, fixed={"arm": 1.2}, replicates=10_000).equals(found)
    assert pilot.power(**EFFECTS).equals(mhglm.power(FORMULA, TRIAL, **EFFECTS))


LOGISTIC = {"family": "binomial", "fixed": {"Intercept": -0.5, "arm": 1.2}, "random_cov": {"clinic": 0.4}}


def spied(monkeypatch, name):
    """Each call's arguments and result."""
    calls, function = [], getattr(analysis, name)
    monkeypatch.setattr(analysis, name, lambda *given: calls.append((given, function(*given))) or calls[-1][1])
    return calls


def test_each_binary_replicate_gets_the_test_of_fit(monkeypatch):
    calls = spied(monkeypatch, "_p_values")
    table = mhglm.power(FORMULA, TRIAL, **LOGISTIC, replicates=60)
    (((_, draws, *_), (chances, _)),) = calls
    fitted = [mhglm.fit(FORMULA, TRIAL.assign(y=y), "binomial") for y in draws.take(np.arange(60)).y.T]
    expected = np.array([model.anova()["p_value"].item() for model in fitted])
    np.testing.assert_allclose(stats.norm.isf(chances[:, 0] / 2), stats.norm.isf(expected / 2), atol=0.02)
    assert table["power"].item() == np.mean(expected < 0.05)


def test_the_seed_alone_decides(monkeypatch):
    found = []
    for cores, seed in (1, 0), (5, 0), (5, 1):
        for module in threads, host_batches:
            monkeypatch.setattr(module, "cores", lambda cores=cores: cores)
        calls = spied(monkeypatch, "_p_values")
        mhglm.power(FORMULA, TRIAL, **LOGISTIC, replicates=300, seed=seed)
        found.append(calls[0][1][0])
    assert np.array_equal(found[0], found[1]) and not np.array_equal(found[1], found[2])


def test_a_failed_replicate_is_counted_and_is_no_success():
    effects = {"fixed": {"Intercept": -5, "arm": 0}, "random_cov": {"clinic": 0}}
    with pytest.warns(mhglm.FitWarning, match="replicates failed, .* same response"):
        table = mhglm.power(FORMULA, TRIAL, "binomial", **effects, replicates=400, alpha=1 - 1e-9)
    no_events = (1 + np.exp(-5)) ** -120
    assert abs(table["failed"].item() / 400 - no_events) < 0.075
    assert 0 < table["power"].item() <= 1 - table["failed"].item() / 400


@pytest.mark.parametrize(
    ("family", "own", "mean"),
    [
        ("zero_inflated_negative_binomial", {"shape": 2, "zero_probability": 0.25}, 0.75 * np.exp(0.5)),
        ("ordinal", {"thresholds": [-1, 2]}, 1 + stats.logistic.sf([-1.5, 1.5]).sum()),
    ],
)
def test_a_familys_own_parameters_are_drawn_from(family, own, mean, monkeypatch):
    def means(plan, draws, *_):
        drawn.append(draws.take(np.arange(200)).y[60:].mean())
        return np.ones((1, 1)), np.zeros(1, int)

    drawn, fixed = [], {"arm": 0.5} | ({} if family == "ordinal" else {"Intercept": 0})
    monkeypatch.setattr(analysis, "_p_values", means)
    mhglm.power(FORMULA, TRIAL, family, fixed=fixed, random_cov={"clinic": 0}, **own)
    assert drawn == [pytest.approx(mean, abs=0.04)]


def plan_of(formula, table, monkeypatch):
    from mhglm.many import power as door

    monkeypatch.setattr(door, "power_of", lambda plan, *_: plan)
    return mhglm.power(formula, table)


@given(arms=st.integers(2, 6), each=st.integers(2, 4), size=st.integers(2, 60), seed=st.integers(0, 9))
def test_the_arms_stay_balanced(arms, each, size, seed):
    rng = np.random.default_rng(seed)
    clinic = np.repeat(np.arange(arms * each), rng.integers(2, 6, arms * each))
    arm, age = rng.permutation(np.arange(arms * each) % arms), rng.normal(size=arms * each)
    table = pd.DataFrame({"clinic": clinic, "arm": arm[clinic], "age": age[clinic]}).sample(frac=1, random_state=0)
    with pytest.MonkeyPatch.context() as patch:
        training = resized(plan_of("~ age + factor(arm) + (1 | clinic)", table, patch), 0, size).training
    rows = pd.DataFrame({"age": training.rows.x[:, 1], "arm": training.rows.x[:, 2:] @ np.arange(1, arms)})
    groups = rows.groupby(training.codes[0]).agg(age=("age", "first"), arm=("arm", "first"), rows=("arm", "size"))
    assert len(groups) == size and np.ptp(np.bincount(groups["arm"].astype(int), minlength=arms)) <= 1
    assert np.ptp(groups["age"].value_counts()) <= 1
    assert groups["rows"].tolist() == np.bincount(clinic)[pd.Index(age).get_indexer(groups["age"])].tolist()


def test_nested_groups_go_along_and_crossed_ones_stay(monkeypatch):
    table = TRIAL.assign(patient=np.arange(120) // 5, item=np.arange(120) % 5)
    plan = plan_of("~ arm + (1 | clinic / patient) + (1 | item)", table, monkeypatch)
    assert [len(own) for own in resized(plan, 1, 30).hierarchy] == [5, 30, 60]
    assert [len(own) for own in resized(plan, 0, 7).hierarchy] == [7, 12, 24]
    more = resized(plan_of("~ arm + (1 | clinic / patient)", table, monkeypatch), 1, 36)
    assert np.bincount(more.hierarchy[1].parent).tolist() == [3] * 12


BAD = {
    r"lacks 'arm'\. The names expected are 'Intercept', 'arm'": {"fixed": {"Intercept": 0}},
    "has 'Arm', .* 'Intercept', 'arm'": {"fixed": {"Intercept": 0, "Arm": 1}},
    r"`fixed\['arm'\]` is nan": {"fixed": {"Intercept": 0, "arm": np.nan}},
    "must be a dict .* 'Intercept', 'arm'": {"fixed": [0, 1]},
    "`random_cov` lacks 'clinic'": {"random_cov": None},
    "negative variance, .* 'Intercept'": {"random_cov": {"clinic": -1}},
    "wrong size.* 'Intercept', 'arm'": {"formula": "y ~ arm + (arm | clinic)"},
    "positive semidefinite": {"formula": "y ~ arm + (arm | clinic)", "random_cov": {"clinic": [[1, 2], [2, 1]]}},
    "makes independent": {"formula": "y ~ arm + (arm || clinic)", "random_cov": {"clinic": [[1, 0.5], [0.5, 1]]}},
    "`dispersion` is 0": {"dispersion": 0},
    "binomial family has it at 1": {"family": "binomial"},
    "needs `shape`": {"family": "negative_binomial", "dispersion": 1},
    "`shape` is -1": {"family": "negative_binomial", "dispersion": 1, "shape": -1},
    "has no `shape`": {"shape": 2},
    "needs `thresholds`": {"family": "ordinal"},
    "no distribution": {"family": "quasipoisson"},
    "has 'site', .* 'clinic'": {"groups": {"site": 4}},
    "at least 2": {"groups": {"clinic": [10, 1.5]}},
    "With 2 groups of `clinic`, the design cannot": {
        "table": TRIAL.assign(arm=np.repeat(list("abc"), 40)),
        "fixed": {"Intercept": 0, "arm[T.b]": 1, "arm[T.c]": 1},
        "groups": {"clinic": [12, 2]},
    },
    "`replicates`": {"replicates": 0},
    "`alpha`": {"alpha": 5},
    "`seed`": {"seed": None},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_assumptions(message):
    with pytest.raises(mhglm.InputError, match=message):
        mhglm.power(**{"formula": FORMULA, "table": TRIAL} | EFFECTS | BAD[message])


def test_simulation_for_a_new_table(pilot):
    new = {"arm": [0, 1, 1, 1, 1, 1, np.nan], "clinic": [0, 50, 50, 51, None, None, 0]}
    between, within = pilot.random_cov()["clinic"].iloc[0, 0], pilot.dispersion
    for new_effects in True, False:
        drawn = pilot.simulate(40_000, new, new_effects=new_effects)
        groups = np.array([0, 1, 1, 2, 3, 4])
        expected = between * (groups[:, None] == groups) * (new_effects | (groups > 0)) + within * np.eye(6)
        np.testing.assert_allclose(np.cov(drawn[:6]), expected, atol=0.05)
        np.testing.assert_allclose(drawn.mean(axis=1), pilot.predict(new, random=not new_effects), atol=0.03)
