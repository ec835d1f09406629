"""`group_padded` gives what `group` does, whatever its masked cells hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SIZES, approx, assert_same, draw, errors, padded

import mhglm
from mhglm import InputError, Status

GIVEN = {"fixed": np.array([0.1, 0.6, -0.2]), "random_cov": np.array([[0.9, 0.3], [0.3, 0.5]])}


def with_extras(family):
    data, rng = draw(family), np.random.default_rng(0)
    return data._replace(weights=rng.integers(1, 3, len(data.y)) * 1.0, offset=rng.normal(0, 0.3, len(data.y)))


@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "refined"), ("binomial", "refined"), ("poisson", "moments")]
)
def test_a_fit_is_that_of_the_flat_rows(family, method):
    data = with_extras(family)
    assert_same(mhglm.estimate(mhglm.group_padded(**padded(data)), family, method), data.fit(family, method), 1e-7)


def test_z_may_be_a_tensor_or_mix_indices_with_columns():
    tensors, expected = padded(data := draw()), mhglm.condition(draw().grouped(), **GIVEN)
    assert tensors["weights"] is None and len(data.y) == tensors["mask"].sum()
    for z in (tensors["x"][..., :2], (0, tensors["x"][..., 1]), [0, 1]):
        assert_same(mhglm.condition(mhglm.group_padded(**tensors | {"z": z}), **GIVEN), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "fitted"), [("gaussian", True), ("binomial", False)])
def test_masked_cells_change_no_value_and_no_gradient(family, fitted):
    def value(tensors, mask):
        data = mhglm.group_padded(**tensors, mask=mask)
        found = mhglm.estimate(data, family, throw=False) if fitted else mhglm.condition(data, family, **GIVEN)
        return found.loglik + jnp.sum(found.random**2)

    both, results = jax.jit(jax.value_and_grad(value)), []
    for filler in (0.0, np.nan, -np.inf, 1e300):
        tensors = padded(with_extras(family), filler)
        mask, tensors["z"] = tensors.pop("mask"), tensors["x"][..., :2].copy()
        results.append(both(tensors, mask))
        assert all(np.all(slope[~mask] == 0) and np.any(slope[mask]) for slope in results[-1][1].values())
        jax.tree.map(np.testing.assert_array_equal, results[-1], results[0])
    assert results[0][0] == approx(value(tensors, mask), rel=1e-9)


def test_nothing_is_sorted():
    tensors = padded(draw())
    text = str(
        jax.make_jaxpr(lambda x, y, mask: mhglm.group_padded(x, (0, 1), y, mask))(*map(tensors.get, ("x", "y", "mask")))
    )
    assert "select_n" in text and not any(f" {name}[" in text for name in ("sort", "gather", "scatter", "cumsum"))


@given(st.sampled_from([(1, 1), (3, 0), (7, 300), (2, 20_000), (5000, 23)]), st.booleans(), st.integers(0, 9))
def test_any_shape_gives_the_closed_form_for_an_intercept(shape, masked, seed):
    rng = np.random.default_rng(seed)
    y, mask = rng.normal(size=shape), rng.random(shape) < 0.7 if masked else None
    found = mhglm.condition(mhglm.group_padded(np.ones((*shape, 1)), (0,), y, mask), fixed=[0.2], random_cov=0.5)
    used = np.ones(shape) if mask is None else mask
    np.testing.assert_allclose(
        found.random[:, 0], np.sum(used * (y - 0.2), axis=1) / (used.sum(axis=1) + 2), atol=1e-12
    )
    assert int(found.nobs) == used.sum() and (found.nobs > 0 or found.loglik == 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", "laplace", "split"])
def test_a_few_long_groups_with_gaps(method):
    rng = np.random.default_rng(0)
    x, mask = rng.normal(size=(4, 13_000, 2)), rng.random((4, 13_000)) < 0.5
    y = rng.normal(np.sum(x * rng.normal(size=(4, 1, 2)), axis=-1))
    found = mhglm.estimate(mhglm.group_padded(x, (0, 1), y, mask), method=method)
    expected = mhglm.estimate(mhglm.group(x[mask], (0, 1), y[mask], np.nonzero(mask)[0], 4))
    np.testing.assert_allclose(found.fixed + found.random.mean(axis=0), expected.fixed, atol=0.01)


@pytest.mark.slow
def test_the_bootstrap_draws_no_response_for_a_masked_cell():
    data = mhglm.group_padded(**padded(draw()))
    fit = mhglm.estimate(data, method="moments")
    replicates = mhglm.bootstrap(jax.random.key(0), data, fit, 200)
    assert np.all(replicates.status == Status.OK) and np.all(replicates.nobs == fit.nobs)
    np.testing.assert_allclose(replicates.fixed.std(axis=0), errors(fit), rtol=0.25)


def test_a_large_tensor_is_fitted_in_several_stacks():
    rng = np.random.default_rng(0)
    x, mask = rng.normal(size=(4001, 19, 2)), rng.random((4001, 19)) < 0.8
    y = rng.normal(x[..., 0] * rng.normal(size=(4001, 1)))
    data, flat = mhglm.group_padded(x, (0,), y, mask), mhglm.group(x[mask], (0,), y[mask], np.nonzero(mask)[0], 4001)
    assert len(data.stacks) > 1
    assert_same(mhglm.estimate(data), mhglm.estimate(flat))


def test_a_weight_of_zero_or_a_mask_of_numbers_masks_too():
    tensors = padded(draw())
    mask, expected = tensors.pop("mask"), mhglm.condition(draw().grouped(), **GIVEN)
    for change in ({"weights": mask * 1.0}, {"mask": mask * 1}, {"mask": mask * 1.0}):
        assert_same(mhglm.condition(mhglm.group_padded(**tensors | change), **GIVEN), expected)


def test_float32_stays_float32():
    x = np.ones((3, 4, 1), np.float32)
    assert (
        mhglm.condition(mhglm.group_padded(x, x, x[..., 0], x[..., 0] > 0), fixed=[1], random_cov=1).loglik.dtype
        == np.float32
    )


@pytest.mark.parametrize(
    ("name", "value", "status", "message"),
    [
        ("x", np.nan, Status.NON_FINITE_INPUT, "`x` or `z` holds NaN or infinity in row 1 of group 3"),
        ("y", np.inf, Status.NON_FINITE_INPUT, "`y` holds NaN or infinity in row 1 of group 3"),
        ("weights", np.nan, Status.NON_FINITE_INPUT, "`weights` holds NaN"),
        ("weights", -1, Status.NEGATIVE_WEIGHT, "`weights` holds a negative value in row 1 of group 3"),
    ],
)
def test_a_bad_value_in_a_row_is_an_error_or_a_status(name, value, status, message):
    tensors = padded(with_extras("gaussian"))
    tensors[name][3, 1], tensors["mask"][3, 1] = value, True
    tensors = {
        key: np.where(np.isnan(own), 1, own) if key not in (name, "z", "mask") else own for key, own in tensors.items()
    }
    with pytest.raises(InputError, match=message):
        mhglm.group_padded(**tensors)
    z = tensors.pop("z")
    assert jax.jit(lambda own: mhglm.group_padded(z=z, **own).status)(tensors) == status


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.ones((20, 3))}, r"`x` has shape \(20, 3\). It must have shape \(groups, rows, columns\)"),
        ({"x": np.ones((0, 3, 2))}, "no groups"),
        ({"y": np.ones((len(SIZES), 2))}, r"`y` has shape \(20, 2\). It must have shape \(20, 35\)"),
        ({"y": None}, "`y` has type"),
        ({"y": np.ma.masked_all((20, 35))}, "Give the mask as `mask`"),
        ({"z": np.ones((20, 35))}, r"It must have shape \(20, 35, columns\)"),
        ({"z": (0, 3)}, "has the index 3"),
        ({"mask": np.full((20, 35), 0.5)}, "true or false"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        mhglm.group_padded(**padded(draw()) | change)
