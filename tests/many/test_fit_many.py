"""Each of many responses gets the answer of `fit`, and of R."""

import json
import pickle
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import REFERENCE

import mhglm
from experiments import runs
from mhglm import Status
from mhglm.inference.multiplicity import q_values
from mhglm.methods import exactness
from mhglm.runtime import devices, host_batches

STORED = json.loads((REFERENCE / "many.json").read_text())
DESIGN = pd.DataFrame(STORED["design"]).assign(batch=np.arange(240) % 7, visit=np.arange(240) // 4)
LINEAR, COUNTS = (np.array(STORED[name], float).T for name in ("linear", "counts"))
WHOLE = LINEAR[:, [0, 3, 4, 5]]
FORMULA = "~ arm + f + (1 | donor)"
TESTS = ["estimate", "std_error", "df", "statistic", "p_value"]

pytestmark = pytest.mark.filterwarnings("error::mhglm.FitWarning")


@pytest.fixture(scope="module")
def fits():
    return mhglm.fit_many(FORMULA, DESIGN, LINEAR, names=list("ABCDEF"))


@pytest.fixture(scope="module")
def whole():
    return mhglm.fit_many(FORMULA, DESIGN, WHOLE).tidy()


def assert_close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=tolerance, atol=1e-7)


def assert_like_fit(fits, name, y, family="gaussian", table=DESIGN, **options):
    def own(frame):
        return frame[frame["response"] == name]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mhglm.FitWarning)
        model, found = mhglm.fit(f"y {fits.formula}", table.assign(y=y), family, **options), fits[name]
        assert_close(own(fits.tidy())[TESTS], model.tidy().query("effect == 'fixed'")[TESTS])
        assert_close(own(fits.anova())[list(model.anova())], model.anova())
    assert_close(own(fits.icc())["icc"], model.icc())
    assert (found.status, found.method, found.num_dropped) == (model.status, model.method, model.num_dropped)
    assert_close([found.bic or 0, *found.r_squared()], [model.bic or 0, *model.r_squared()])
    assert_close(found.residuals(), model.residuals())
    assert_close(found.predict_interval(table, offset=0), model.predict_interval(table, offset=0))
    for mine, theirs in zip(found.ranef().values(), model.ranef().values(), strict=True):
        pd.testing.assert_frame_equal(mine, theirs, atol=1e-5)


def test_gaussian_responses_agree_with_lmertest(fits):
    tidy = fits.tidy()
    assert list(tidy) == ["response", "term", *TESTS, "q_value"]
    assert tidy["response"].tolist() == np.repeat(list("ABCDEF"), 4).tolist()
    assert_close(tidy[TESTS], np.concatenate([own["tidy"] for own in STORED["lmer"]]), 1e-3)
    anova = fits.anova()[["df", "den_df", "statistic", "p_value"]]
    assert_close(anova, np.concatenate([own["anova"] for own in STORED["lmer"]]), 1e-3)
    assert_close(fits.icc()["icc"], [own["icc"] for own in STORED["lmer"]], 1e-3)
    assert_close(tidy.query("term == 'arm'")["q_value"], STORED["q_of_arm"], 1e-3)


def test_counts_agree_with_glmmtmb_and_with_fit():
    fits = mhglm.fit_many(FORMULA, DESIGN, scipy.sparse.csr_array(COUNTS), "negative_binomial", offset="size")
    found, expected = fits.tidy(df=None), np.concatenate([own["tidy"] for own in STORED["tmb"]])
    assert np.abs((found["estimate"] - expected[:, 0]) / expected[:, 1]).max() < 0.02  # Theirs is Laplace's.
    assert_close(found["std_error"], expected[:, 1], 0.01)
    assert_close([fits[k].shape for k in fits], [own["shape"] for own in STORED["tmb"]], 0.01)
    assert_like_fit(fits, 0, COUNTS[:, 0], "negative_binomial", offset="size")


@pytest.mark.parametrize("column", [0, 1, 2], ids=["whole", "missing rows", "a missing group"])
def test_a_response_has_its_own_fit(column, fits):
    assert_like_fit(fits, "ABC"[column], LINEAR[:, column])
    assert fits["ABC"[column]].formula == f"{'ABC'[column]} {FORMULA}"


def test_null_p_values_are_uniform_with_ten_donors():
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(10), [9, 14, 20, 25, 32] * 2)
    table = {"donor": donor, "treated": donor >= 5, "age": rng.normal(size=len(donor))}
    y = rng.normal(size=(len(donor), 5000)) + 0.7 * rng.normal(size=(10, 5000))[donor]
    fits = mhglm.fit_many("~ treated + age + (1 | donor)", table, y)
    for _, own in fits.tidy().groupby("term"):
        assert stats.kstest(own["p_value"], "uniform").pvalue > 0.01
        assert abs((own["p_value"] < 0.05).mean() - 0.05) < 0.01
    assert (fits.tidy(df=None).query("term == 'treated'")["p_value"] < 0.05).mean() > 0.07  # So it could have failed.


def test_long_groups_are_condensed_without_loss():
    """A response far from zero, a column that is constant in a group, and one of Unix times."""
    rng, donor = np.random.default_rng(0), np.random.default_rng(1).integers(8, size=13_000)
    table = pd.DataFrame({"donor": donor, "arm": donor % 2, "time": 1.7e9 + 1e5 * rng.normal(size=len(donor))})
    y, offset = (
        1e6 + rng.normal(size=(len(donor), 2)) + rng.normal(size=(8, 2))[donor],
        rng.normal(size=(len(donor), 2)),
    )
    fits = mhglm.fit_many("~ arm + time + offset(arm / 2) + (1 | donor)", table, y, offset=offset)
    assert_like_fit(fits, 1, y[:, 1], table=table, offset=offset[:, 1])
    y[0, 0] = np.nan  # Its batch is then fitted on the rows themselves.
    assert_close(mhglm.fit_many(fits.formula, table, y, offset=offset).tidy()[TESTS][3:], fits.tidy()[TESTS][3:])


@pytest.mark.parametrize(
    "formula", ["~ arm + (size | donor) + (1 | visit)", "~ f + (1 | donor) + (1 | batch)", "~ arm"]
)
def test_any_structure_with_weights_and_offsets_by_response(formula):
    rng = np.random.default_rng(0)
    weights, offset = rng.uniform(0.5, 2, LINEAR.shape), rng.normal(size=LINEAR.shape) / 10
    weights[:3, 2], weights[3, 2], offset[4, 2] = 0, np.nan, np.nan
    fits = mhglm.fit_many(formula, DESIGN, LINEAR, weights=weights, offset=offset)
    assert_like_fit(fits, 2, LINEAR[:, 2], weights=weights[:, 2], offset=offset[:, 2])


def test_ordinal_responses_have_their_own_categories_and_labels():
    labels = [
        pd.cut(WHOLE[:, k], cuts, labels=list("xmsl")[: len(cuts) - 1])
        for k, cuts in enumerate(([-9, 0, 1, 9], [-9, 0, 9]))
    ]
    table = DESIGN.assign(three=labels[0], two=labels[1], one=2)
    with pytest.warns(mhglm.FitWarning, match=r"1 CONSTANT_RESPONSE \(one\)"):
        fits = mhglm.fit_many("~ arm + (1 | donor)", table, ["one", "three", "two"], "ordinal")
    assert [list(fits[name].thresholds.index) for name in ("three", "two")] == [["x|m", "m|s"], ["x|m"]]
    assert_like_fit(fits, "three", labels[0], "ordinal")


@pytest.mark.slow
def test_what_fit_would_fit_again_by_quadrature_is_fitted_again(monkeypatch):
    """Sites that are truly far off need many rows and minutes, so here a good fit counts as one."""
    monkeypatch.setattr(exactness, "_BEYOND_SITES", (Status.OK,))
    y = np.column_stack([0 * WHOLE[:, 0], WHOLE[:, 2] > 0])
    with pytest.warns(mhglm.FitWarning, match="1 of 2"):
        fits = mhglm.fit_many("~ arm + (1 | donor / visit)", DESIGN, y, "binomial")
    assert fits[1].method.exact
    assert_like_fit(fits, 1, y[:, 1], "binomial")


def test_a_response_that_cannot_be_fitted_spoils_no_other(fits):
    bad = np.tile(WHOLE[:, :1], 4)
    bad[:, 0], bad[:, 1], bad[7, 2], bad[DESIGN["donor"] > 0, 3] = 0, np.nan, np.inf, np.nan
    with pytest.warns(mhglm.FitWarning, match="4 of 10 responses could not be fitted") as caught:
        found = mhglm.fit_many(FORMULA, DESIGN, np.column_stack([bad, LINEAR]))
    assert len(caught) == 1
    statuses = [Status.CONSTANT_RESPONSE, Status.TOO_FEW_GROUPS, Status.NON_FINITE_INPUT, Status.TOO_FEW_GROUPS]
    assert found.status["status"].tolist() == statuses + [Status.OK] * 6
    for table in (lambda own: own.tidy(), lambda own: own.anova(), lambda own: own.icc()):
        numbers, failed = table(found).iloc[:, 2:], table(found)["response"] < 4
        assert numbers[failed].isna().all(axis=None)
        assert_close(numbers[~failed], table(fits).iloc[:, 2:], 1e-9)
    with pytest.raises(mhglm.InputError, match="same response"):
        found[0]


def test_counts_of_all_zeros_have_no_test_but_zeros_in_one_arm_do():
    y = np.column_stack([COUNTS[:, 0], 0 * COUNTS[:, 0], COUNTS[:, 0] * DESIGN["arm"], COUNTS[:, 0] - 1])
    with pytest.warns(mhglm.FitWarning, match="2 of 4 .* 1 REGULARIZED"):
        fits = mhglm.fit_many(FORMULA, DESIGN, y, "negative_binomial", offset="size")
    assert fits.status["name"].tolist() == ["ok", "constant_response", "regularized", "response_out_of_range"]
    assert fits.tidy().query("term == 'arm'")["q_value"].notna().tolist() == [True, False, True, False]
    with pytest.warns(mhglm.FitWarning, match="not whole numbers"):
        mhglm.fit_many(FORMULA, DESIGN, COUNTS / 3, "negative_binomial", offset="size")


def test_a_missing_level_loses_only_the_terms_that_need_it():
    y = np.where(DESIGN[["f"]].to_numpy() == ["c", "a"], np.nan, WHOLE[:, :2])
    fits = mhglm.fit_many(FORMULA, DESIGN, y)
    estimates = fits.tidy()["estimate"].to_numpy().reshape(2, 4)
    with pytest.warns(mhglm.FitWarning, match="left out"):
        alone = [mhglm.fit(f"y {FORMULA}", DESIGN.assign(y=own)).fixef() for own in y.T]
    assert_close(estimates, [[*alone[0], np.nan], [np.nan, alone[1]["arm"], np.nan, np.nan]])
    differences = fits.contrast("f[T.c] - f[T.b] = 0")
    assert differences["estimable"].tolist() == [False, True]
    assert_close(differences["estimate"][1], alone[1]["f[T.c]"])


def test_the_design_loses_its_missing_rows_and_collinear_columns(whole):
    table = pd.concat([DESIGN.iloc[:1].assign(arm=np.nan), DESIGN], ignore_index=True)
    with pytest.warns(mhglm.FitWarning) as caught:
        fits = mhglm.fit_many("~ arm + f + I(2 * arm) + (1 | donor)", table, np.vstack([np.full(4, 99), WHOLE]))
    assert ["left out" in str(caught[0].message), "I(2 * arm)" in str(caught[1].message)] == [True, True]
    assert_close(fits.tidy().dropna().iloc[:, 2:], whole.iloc[:, 2:])
    assert np.isnan(fits[0].fitted()[0]) and fits[0].num_dropped == 1


@pytest.mark.parametrize("joint", [False, True])
def test_contrasts(joint, fits):
    hypotheses = "f[T.b] = f[T.c], arm = 0.4"
    table = fits.contrast(hypotheses, joint=joint, level=0.9)
    expected = fits["B"].contrast(hypotheses, joint=joint, level=0.9)
    assert_close(table.query("response == 'B'")[list(expected)], expected)
    for _, own in table.groupby("hypothesis"):
        assert_close(own["q_value"], stats.false_discovery_control(own["p_value"]))


@given(st.lists(st.sampled_from([0.0, 1.0, 0.5, np.nan]) | st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_are_scipys_among_the_known(chances):
    found, known = q_values(np.array(chances)[:, None])[:, 0], ~np.isnan(chances)
    assert np.array_equal(np.isnan(found), ~known)
    np.testing.assert_allclose(found[known], stats.false_discovery_control(np.array(chances)[known]), atol=1e-15)


def on_disk(path):
    np.save(path / "y.npy", np.asfortranarray(WHOLE))
    return np.load(path / "y.npy", mmap_mode="r")


FORMS = {
    "memory map": on_disk,
    "lists": lambda _: WHOLE.tolist(),
    "JAX": lambda _: jax.numpy.asarray(WHOLE),
    "coordinates": lambda _: scipy.sparse.coo_matrix(WHOLE),
    "pandas": lambda _: pd.DataFrame(WHOLE).convert_dtypes(),
    "text": lambda _: pd.DataFrame(WHOLE).astype(str),
    "polars": lambda _: pl.DataFrame(WHOLE, orient="row"),
    "dict": lambda _: dict(zip("wxyz", WHOLE.T, strict=True)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_responses(form, whole, tmp_path):
    assert_close(mhglm.fit_many(FORMULA, DESIGN, FORMS[form](tmp_path)).tidy().iloc[:, 2:], whole.iloc[:, 2:], 1e-9)


def test_names_of_columns_and_masks(fits, tmp_path):
    table = DESIGN.assign(**dict(zip("ABCDEF", LINEAR.T, strict=True)))
    table.to_csv(path := tmp_path / "table.csv", index=False)
    for source in table, path, pl.from_pandas(table):
        pd.testing.assert_frame_equal(mhglm.fit_many(FORMULA, source, list("ABCDEF")).tidy(), fits.tidy())
    masked = np.ma.masked_equal(np.nan_to_num(LINEAR, nan=-99), -99)
    pd.testing.assert_frame_equal(mhglm.fit_many(f"y {FORMULA}", DESIGN, masked, names=list(fits)).tidy(), fits.tidy())


def test_frames_are_matched_by_their_labels(whole):
    labels = pd.Index([f"s{k}" for k in range(240)])
    shuffled = pd.DataFrame(WHOLE, labels).sample(frac=1, random_state=0)
    offset = pd.DataFrame(np.ones((240, 1)) * [3, 2, 1, 0], labels, [3, 2, 1, 0])
    found = mhglm.fit_many(FORMULA, DESIGN.set_axis(labels), shuffled + np.arange(4), offset=offset).tidy()
    assert_close(found.iloc[:, 2:], whole.iloc[:, 2:])


def test_one_program_serves_any_number_and_reads_a_batch_at_a_time(whole, monkeypatch, capsys):
    class Watched(scipy.sparse.csc_array):
        def toarray(self, **options):
            widths.append(self.shape[1])
            return super().toarray(**options)

    widths = []
    monkeypatch.setattr(host_batches, "_MOST_HELD", 10_000)  # The effects then go to the disk.
    with runs.compilations() as compiled:
        fits = mhglm.fit_many(FORMULA, DESIGN, Watched(np.tile(WHOLE, 250)), progress=True)
    assert not compiled and 1 < max(widths) < 500 and "/1000" in capsys.readouterr().err
    assert_close(fits.tidy()[TESTS].tail(16), whole[TESTS], 1e-9)
    assert_close(fits[999].ranef()["donor"], fits[3].ranef()["donor"], 1e-9)


def test_a_mesh_and_an_accelerator_give_the_same(whole, monkeypatch):
    from mhglm.model import batches

    seen, fit_lanes, (*_, third, last) = set(), batches.fit_lanes, jax.devices()

    def watched(*arguments):
        seen.update((found := fit_lanes(*arguments)).estimate.fixed.devices())
        return found

    monkeypatch.setattr(batches, "fit_lanes", watched)
    on_mesh = mhglm.fit_many(
        FORMULA, DESIGN, np.tile(WHOLE, 200), mesh=jax.sharding.Mesh([jax.devices()[0], third], "a")
    )
    assert seen == {jax.devices()[0], third}
    with devices.stand_in(last, 5e7), jax.default_device(last):
        on_accelerator = mhglm.fit_many(FORMULA, DESIGN, np.tile(WHOLE, 200))
    assert last in seen
    for found in on_mesh, on_accelerator:
        assert_close(found.tidy()[TESTS].tail(16), whole[TESTS])


def test_saved_and_pickled_fits_are_whole(tmp_path):
    y = np.column_stack([LINEAR[:, 2], np.where(DESIGN["f"] == "c", np.nan, WHOLE[:, 0]), np.ones(240)])
    with pytest.warns(mhglm.FitWarning):
        fits = mhglm.fit_many(FORMULA, DESIGN, y, names=["HLA-A", "arm", "`é`"])
    fits.save(path := tmp_path / "fits.mhglm")
    for found in mhglm.load(path), pickle.loads(pickle.dumps(fits)):
        for table in (lambda own: own.tidy(), lambda own: own.icc(), lambda own: own.status):
            pd.testing.assert_frame_equal(table(found), table(fits))
        for name in "HLA-A", "arm":
            assert_close([found[name].loglik, found[name].num_dropped], [fits[name].loglik, fits[name].num_dropped])
            assert_close(found[name].predict_interval(DESIGN), fits[name].predict_interval(DESIGN))
            found[name].save(tmp_path / "one.mhglm")
            assert_close(mhglm.load(tmp_path / "one.mhglm").predict(DESIGN), fits[name].predict(DESIGN))
    assert repr(found) == f"<mhglm.Fits '{FORMULA}': gaussian, 3 responses, 1 not fitted>"
    path.write_bytes(path.read_bytes().replace(b"batch-1/numbers", b"batch-1/numberz"))
    with pytest.raises(mhglm.InputError, match="damaged"):
        mhglm.load(path)


def test_a_later_change_to_the_responses_reaches_no_result():
    y = WHOLE.copy()
    fits = mhglm.fit_many(FORMULA, DESIGN, y)
    before = fits[0].fixef()
    np.random.default_rng(0).shuffle(y)  # as for a permutation test
    with pytest.warns(mhglm.FitWarning, match="have changed"):
        model = fits[0]
    assert model.fixef().equals(before) and model.loglik is None


def test_plots_show_every_response(fits):
    histograms, volcano, shares = fits.plot(), fits.plot("volcano", "arm"), fits.plot("variance")
    assert [axis.get_title() for axis in histograms.axes] == ["arm", "f[T.b]", "f[T.c]"]
    assert [sum(bar.get_height() for bar in axis.patches) for axis in (*histograms.axes, *shares.axes)] == [6] * 5
    points = np.concatenate([own.get_offsets() for own in volcano.axes[0].collections])
    assert_close(np.sort(points[:, 0]), np.sort(fits.tidy().query("term == 'arm'")["estimate"]))
    plt.close("all")


BAD = {
    "Transpose it": {"responses": WHOLE.T},
    "has 239 rows": {"responses": WHOLE[1:]},
    "has 0 columns": {"responses": WHOLE[:, :0]},
    "real numbers": {"responses": WHOLE + 0j},
    "no column `gene`": {"responses": ["size", "gene"]},
    "holds the labels": {"responses": ["f"]},
    "Several responses are named 'a'": {"names": list("abca")},
    "3 `names`": {"names": list("abc")},
    "`weights` has 2 columns": {"weights": np.ones((240, 2))},
    "in another order": {"responses": pd.DataFrame(WHOLE)[::-1]},
    "transform the responses": {"formula": f"log(y) {FORMULA}"},
    "trials as `weights`": {"formula": f"cbind(a, b) {FORMULA}"},
    'by the method "refined"': {"method": "moments"},
    "`mesh` is a list": {"mesh": []},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(mhglm.InputError, match=message):
        mhglm.fit_many(**{"formula": FORMULA, "table": DESIGN, "responses": WHOLE} | BAD[message])


def test_bad_questions(fits):
    with pytest.raises(KeyError, match="no response 'Z'"):
        fits["Z"]
    for message, ask in {"`kind`": lambda: fits.plot("qq"), "arm, f": lambda: fits.plot(term="age")}.items():
        with pytest.raises(mhglm.InputError, match=message):
            ask()
