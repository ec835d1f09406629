"""`HierarchicalHead`."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, special, stats
from support import TIGHT, approx, draw, draw_nested, padded

import mhglm
from mhglm import InputError
from mhglm.nn import HierarchicalHead


def trained(head, data):
    start, unravel = ravel_pytree(head)
    both = jax.jit(jax.value_and_grad(lambda point: unravel(point).negative_loglik(data)))
    return unravel(optimize.minimize(lambda point: jax.tree.map(np.array, both(point)), start, jac=True, tol=1e-9).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "drawn", "z", "covariance"),
    [
        ("gaussian", "gaussian", (0, 1), "full"),
        ("gaussian", "gaussian", (0, 1), "diagonal"),
        ("negative_binomial", "poisson", (0,), "full"),
    ],
)
def test_it_trains_to_the_fit_and_can_start_there(family, drawn, z, covariance):
    data = mhglm.group_padded(**padded(draw(drawn)._replace(z=z)))
    fit = mhglm.estimate(data, family, covariance=covariance)
    for head in (
        trained(HierarchicalHead(3, len(z), family, covariance=covariance), data),
        HierarchicalHead.from_estimate(fit),
    ):
        for name in ("fixed", "random_cov", "dispersion", *["shape"] * (fit.shape is not None)):
            np.testing.assert_allclose(getattr(head, name), getattr(fit, name), rtol=0, atol=1e-5)
        assert head.blocks == fit.blocks and head.negative_loglik(data) == approx(-fit.loglik, abs=1e-7)


def test_it_leaves_the_boundary_that_it_starts_on():
    fit = draw(deviations=(0, 0), seed=1).fit()
    head, other = HierarchicalHead.from_estimate(fit), draw()
    assert fit.singular
    np.testing.assert_allclose(head.random_cov, fit.random_cov, rtol=0, atol=1e-9)
    np.testing.assert_allclose(trained(head, other.grouped()).random_cov, other.fit().random_cov, atol=1e-5)


def test_it_predicts_query_rows_from_context_rows():
    data, rng = draw("binomial"), np.random.default_rng(0)
    fit, context = data.fit("binomial", TIGHT), mhglm.group_padded(**padded(data))
    head, mask, offset = HierarchicalHead.from_estimate(fit), rng.random((20, 4)) < 0.8, rng.normal(size=(20, 4))
    x = np.where(mask[..., None], rng.normal(size=(20, 4, 3)), np.nan)
    eta = x @ np.asarray(fit.fixed) + np.einsum("mnq,mq->mn", x[..., :2], fit.random) + offset
    for z in ((0, 1), x[..., :2]):
        found = head.predict(x, z, context, mask=mask, offset=offset)
        np.testing.assert_allclose(found, np.where(mask, special.expit(eta), 0), atol=1e-8)
    link = head.predict(x, (0, 1), context, mask=mask, kind="link")
    np.testing.assert_allclose(link[0], np.nan_to_num(x[0] @ np.asarray(fit.fixed)))  # It has no context.


def test_predictions_have_gradients_whatever_is_masked():
    tensors, head = padded(draw()), HierarchicalHead(3, 2)

    def total(head, x):
        context = mhglm.group_padded(**tensors | {"x": x})
        return jnp.sum(head.predict(x, (0, 1), context, mask=tensors["mask"]) ** 2)

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    _, (by_head, by_x) = both(head, tensors["x"])
    assert np.isfinite(ravel_pytree((by_head, by_x))[0]).all() and np.all(by_x[~tensors["mask"]] == 0)
    above, below = (both(jax.tree.map(lambda leaf, by=by: leaf + by, head), tensors["x"])[0] for by in (1e-6, -1e-6))
    assert ravel_pytree(by_head)[0].sum() == approx((above - below) / 2e-6, rel=1e-6)


def test_a_failure_under_jit_is_loud():
    tensors = padded(draw())
    tensors["y"][tensors["mask"]] = np.nan

    @jax.jit
    def both(head, y):
        data = mhglm.group_padded(**tensors | {"y": y})
        return head.negative_loglik(data), head.predict(np.ones((20, 1, 3)), (0, 1), data)

    loss, predicted = both(HierarchicalHead(3, 2), tensors["y"])
    assert loss == np.inf and np.isnan(predicted).all()


def test_it_is_pickled_and_serialised(tmp_path):
    head = HierarchicalHead.from_estimate(draw().fit())
    eqx.tree_serialise_leaves(tmp_path / "head.eqx", head)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "head.eqx", HierarchicalHead(3, 2)), head)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(head)), head)


def _nested_fit():
    x, _, y, groups, sizes = draw_nested(4)
    return mhglm.estimate(mhglm.group(x, [(0,), (0,)], y, groups[:2], sizes[:2]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: HierarchicalHead(3, 0), "at least one"),
        (lambda data: HierarchicalHead(3, 2, covariance=(1, 2)), "add up to the 2"),
        (lambda data: HierarchicalHead(2, 2).negative_loglik(data), "2 fixed columns and 2 random ones"),
        (lambda data: HierarchicalHead(3, 2, "quasipoisson").negative_loglik(data), "no likelihood"),
        (
            lambda data: HierarchicalHead(3, 2).predict(np.ones((5, 1, 3)), (0, 1), data),
            "5 groups, but `context` has 20",
        ),
        (lambda data: HierarchicalHead(3, 2).predict(np.ones((20, 1, 3)), (0,), data), "`z` has 1 columns"),
        (lambda data: HierarchicalHead.from_estimate(_nested_fit()), "one grouping factor"),
        (lambda data: HierarchicalHead.from_estimate(mhglm.estimate(data, "binomial", throw=False)), "`fit` failed"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call(draw().grouped())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_groups_likelihoods_and_predictive_moments_match_a_grid(family):
    tensors, u = padded(draw(family)._replace(z=(0,))), np.linspace(-8, 8, 4001)
    head, context = HierarchicalHead(3, 1, family), mhglm.group_padded(**tensors)  # β = 0, and all variances are 1.
    mask, y, eta = tensors["mask"], tensors["y"], u[:, None, None]
    if family == "gaussian":
        rows, mean, noise = stats.norm.logpdf(y, eta), u, 1
    else:
        rows, mean, noise = stats.poisson.logpmf(y, np.exp(eta)), np.exp(u), np.exp(u)
    joint = np.exp(np.sum(rows, axis=2, where=mask)) * stats.norm.pdf(u)[:, None]
    logliks = head.group_loglik(**tensors)
    np.testing.assert_allclose(logliks, np.log(np.trapezoid(joint, u, axis=0)), atol=1e-6)
    assert -logliks.sum() == approx(head.negative_loglik(context))

    posterior, query = joint / joint.sum(0), (np.ones((20, 1, 3)), (0,), context)
    centre = u @ posterior
    variance = u**2 @ posterior - centre**2
    normal = stats.norm.pdf(u[:, None], centre, variance**0.5) * (u[1] - u[0])
    first = mean @ normal
    np.testing.assert_allclose(head.predictive_variance(*query, kind="link")[:, 0], variance, rtol=1e-5)
    np.testing.assert_allclose(head.predict(*query, integrate=True)[:, 0], first, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(head.predictive_variance(*query)[:, 0], (noise + mean**2) @ normal - first**2, rtol=1e-5)
    slopes = jax.grad(lambda head: head.predictive_variance(*query, mask=np.arange(20)[:, None] > 2).sum())(head)
    assert np.isfinite(ravel_pytree(slopes)[0]).all() and slopes.cov_root[0, 0] > 0
