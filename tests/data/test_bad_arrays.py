"""Bad arrays give a clear error, or under jit a status, and never NaN."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import SIZES, Data, draw, floats

import mhglm
from mhglm import Status

GOOD = draw("gamma")._replace(weights=np.ones(240), offset=np.zeros(240))


def put(name, value, where=3):
    values = np.array(getattr(GOOD, name))
    values[where] = value
    return GOOD._replace(**{name: values})


BAD_VALUES = {
    "nan in x": (put("x", np.nan), Status.NON_FINITE_INPUT, "NaN or infinity .* index 3"),
    "infinite y": (put("y", np.inf), Status.NON_FINITE_INPUT, "`y` holds NaN or infinity"),
    "nan weight": (put("weights", np.nan), Status.NON_FINITE_INPUT, "`weights` holds NaN"),
    "nan offset": (put("offset", np.nan), Status.NON_FINITE_INPUT, "`offset` holds NaN"),
    "negative weight": (put("weights", -1), Status.NEGATIVE_WEIGHT, "negative"),
    "code too high": (put("groups", 20), Status.GROUP_OUT_OF_RANGE, "outside"),
    "negative code": (put("groups", -1), Status.GROUP_OUT_OF_RANGE, "outside"),
    "response": (put("y", -1), Status.RESPONSE_OUT_OF_RANGE, "range"),
    "one group": (put("groups", 1, ...), Status.TOO_FEW_GROUPS, "two groups"),
    "no weight": (put("weights", 0, ...), Status.TOO_FEW_GROUPS, "two groups"),
    "collinear": (put("x", GOOD.x[:, 1] * 3 + 1, np.s_[:, 2]), Status.FIXED_UNIDENTIFIED, "collinear"),
    "slope constant in groups": (put("x", GOOD.groups % 2, np.s_[:, 1]), Status.COVARIANCE_UNIDENTIFIED, "covariance"),
    "exact fit": (put("y", 2, ...), Status.DISPERSION_UNIDENTIFIED, "dispersion"),
}


@functools.partial(jax.jit, static_argnums=0)
def traced(method, x, y, groups, weights, offset):
    return Data(x, (0, 1), y, groups, weights, offset).fit("gamma", method, throw=False)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", "refined"])
@pytest.mark.parametrize("case", BAD_VALUES)
def test_bad_values(case, method):
    data, status, message = BAD_VALUES[case]
    with pytest.raises(mhglm.InputError, match=message):
        data.fit("gamma", method)
    found = traced(method, data.x, *data[2:])
    assert Status(int(found.status)) == status
    assert all(np.isfinite(leaf).all() for leaf in floats(found))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", mhglm.Gamma("inverse"), "quasipoisson"], ids=str)
def test_a_constant_response_leaves_no_dispersion_however_it_rounds(family):
    for value in 0.3 + 1.7 * np.arange(12):
        assert put("y", value, ...).fit(family, throw=False).status == Status.DISPERSION_UNIDENTIFIED


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": GOOD.x[:, 0]}, "`x` has shape"),
        ({"y": GOOD.y[:-1]}, "`y` has shape"),
        ({"y": GOOD.y[:, None]}, "`y` has shape"),
        ({"y": GOOD.y.astype(str)}, "`y` has type"),
        ({"y": np.ma.masked_less(GOOD.y, 1)}, "masked"),
        ({"z": GOOD.x[:5]}, "`z` has shape"),
        ({"z": (0, 3)}, "index 3"),
        ({"z": ()}, "no columns"),
        ({"z": (0, 0)}, "covariance"),
        ({"z": np.zeros((240, 1))}, "covariance"),
        ({"groups": GOOD.groups * 1.0}, "integer codes"),
        ({"groups": GOOD.groups + 2**32}, "outside"),
        ({"weights": np.ones(3)}, "`weights` has shape"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(mhglm.InputError, match=message):
        GOOD._replace(**change).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GOOD.fit("logistic"), "`family`"),
        (lambda: GOOD.fit(method="exact"), "`method`"),
        (lambda: GOOD.fit(covariance=(1, 2)), "add up to the 2"),
        (lambda: GOOD.grouped(2.5), "`num_groups`"),
        (lambda: GOOD.grouped(tile_length=0), "`tile_length`"),
        (lambda: mhglm.estimate(GOOD), "mhglm.group"),
        (lambda: mhglm.combine(mhglm.summarize(GOOD.grouped()), "refined"), "only the method"),
        (lambda: mhglm.summarize(GOOD.grouped(), "negative_binomial"), "known shape"),
        (lambda: mhglm.Binomial(link="sqrt"), "no link"),
        (lambda: mhglm.NegativeBinomial(shape=0), "`shape`"),
        (lambda: mhglm.Moments(steps=0), "`steps`"),
        (lambda: mhglm.Moments(weighting="equal"), "`weighting`"),
        (lambda: mhglm.Refined(tolerance=-1), "`tolerance`"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(mhglm.InputError, match=message):
        call()


@pytest.mark.parametrize("method", ["moments", "refined"])
def test_one_row_a_group_leaves_the_dispersion_open(method):
    with pytest.raises(mhglm.InputError, match="dispersion"):
        Data(GOOD.x[:20], (0,), GOOD.y[:20], np.arange(20)).fit("gaussian", method)


def test_throw_under_jit_raises_at_run_time():
    data = draw()
    with pytest.raises(Exception, match="NaN or infinity"):
        jax.block_until_ready(jax.jit(lambda y: data._replace(y=y).fit(method="moments").fixed)(data.y * np.nan))


@pytest.mark.slow
def test_prediction():
    data = draw("binomial")
    fit = data.fit("binomial")
    eta = data.x @ fit.fixed + np.sum(data.x[:, :2] * fit.random[data.groups], axis=1)
    np.testing.assert_allclose(fit.predict(data.x, data.z, data.groups), 1 / (1 + np.exp(-eta)))
    np.testing.assert_allclose(
        fit.predict(data.x, data.x[:, :2], data.groups * 0 - 1, offset=data.y, kind="link"), data.x @ fit.fixed + data.y
    )
    with pytest.raises(mhglm.InputError, match="new group"):
        fit.predict(data.x, data.z, data.groups + len(SIZES))


@pytest.mark.slow
def test_import_is_light_and_no_setting_changes():
    script = """
import sys, jax
before = dict(jax.config.values)
import mhglm
assert not {"pandas", "matplotlib", "optax", "dask"} & set(sys.modules)
model = mhglm.fit("y ~ 1 + (1 | g)", {"y": [1, 2, 4, 6, 9, 9.5], "g": list("aabbcc")})
assert model.fixef().dtype == model.fitted().dtype == "float64"
assert abs(model.fixef().iloc[0] - 5.25) < 1e-12
assert {name: jax.config.values[name] for name in before} == before
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
