"""jit, vmap and grad, and the likelihood at given parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, assert_same, differentiable

import mhglm
from experiments import brute_force
from experiments.families.coverage import DESIGNS
from mhglm import InputError, Status
from mhglm.families.parameters import Named

pytestmark = pytest.mark.slow

GROUPS = np.arange(360) % 24
ORDINAL = mhglm.Ordinal(categories=range(1, 6))
FAMILIES = {
    "ordinal logit": ORDINAL,
    "beta": mhglm.Beta(),
    "zero-inflated Poisson": mhglm.ZeroInflated(mhglm.Poisson()),
    "known variances": mhglm.Gaussian(dispersion=0.5),
}


def draw(name, seed=0):
    (response, (level, slope, _), deviations, _), rng = DESIGNS[name], np.random.default_rng(seed)
    x, effects = rng.uniform(-1, 1, 360), rng.normal(0, deviations[0], (2, 24))[:, GROUPS]
    return x, response._replace(dispersion=0.5).draw(level + effects[0] + (slope + effects[1]) * x, rng)


def grouped(name, x, y, columns):
    both = jnp.stack([jnp.ones_like(x), x], axis=1)
    return mhglm.group(both[:, int(FAMILIES[name] is ORDINAL) :], both[:, :columns], y, GROUPS, 24)


@pytest.mark.parametrize(
    ("name", "columns"),
    [("ordinal logit", 2), ("beta", 1), ("zero-inflated Poisson", 1), ("known variances", 2)],
)
def test_jit_of_vmap_of_grad(name, columns):
    """One program gives the eager fits, a failure that stays alone, and the slopes of every output."""

    def fit(x, y):
        return mhglm.estimate(grouped(name, x, y, columns), FAMILIES[name], mhglm.Refined(tolerance=1e-10), throw=False)

    def loss(x, y):
        found = fit(x, y)
        values = jnp.concatenate(
            [leaf.ravel() for leaf in differentiable(found) if leaf is not found.approximation_error]
        )
        return values @ jnp.cos(jnp.arange(len(values), dtype=float)), found

    (x, y), step = draw(name), 1e-5 * np.random.default_rng(1).normal(size=360)
    xs, ys = np.stack([x, x + step, x - step, x]), np.stack([y, y, y, y * np.nan])
    (values, found), gradients = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(xs, ys)
    assert found.status.tolist() == [0, 0, 0, Status.NON_FINITE_INPUT] and np.isfinite(gradients).all()
    assert gradients[0] @ step == approx((values[1] - values[2]) / 2, rel=1e-4)
    assert_same(jax.tree.map(lambda leaf: leaf[0], found), fit(x, y), 1e-6)


def test_grad_of_vmap_with_a_known_dispersion():
    """A result that is a constant must be batched like the rest."""
    x, y = draw("known variances")

    def total(x):
        def fit(y):
            return mhglm.estimate(grouped("known variances", x, y, 1), FAMILIES["known variances"], throw=False)

        return jax.vmap(fit)(np.stack([y, -y])).fixed.sum()

    assert jax.eval_shape(jax.grad(total), x).shape == x.shape


def test_traced_responses_need_their_categories_named():
    x, y = draw("ordinal logit")
    with pytest.raises(InputError, match=r"Ordinal\(categories="):
        jax.jit(lambda y: mhglm.estimate(grouped("ordinal logit", x, y, 1), "ordinal"))(y)
    shapes = jax.eval_shape(lambda x: mhglm.estimate(grouped("ordinal logit", x, y, 1), "ordinal"), x)
    assert shapes.thresholds.shape == (4,)


@pytest.mark.parametrize("name", ["ordinal logit", "zero-inflated Poisson"])
def test_the_likelihood_at_given_parameters_and_its_gradient(name):
    (x, y), family, response = draw(name), FAMILIES[name], DESIGNS[name].response
    (field,), data = family.own_parameters.names, grouped(name, x, y, 1)
    own, fixed = np.asarray(getattr(response, field), float), np.array([0.2, 0.6])[int(family is ORDINAL) :]

    def expected(own):
        def densities(eta):
            return response._replace(**{field: own}).log_density(y[:, None], eta)

        eta = 0.6 * x + 0.2 * (family is not ORDINAL)
        return brute_force.nested_loglik(densities, eta, [GROUPS], np.array([0.7]))

    def at(own):
        found = mhglm.condition(data, family, fixed=fixed, random_cov=np.array([[0.49]]), **{field: own})
        return found.loglik, found.status

    pull, step = jax.jit(jax.value_and_grad(at, has_aux=True)), 1e-5 * (1 + own)
    (loglik, _), gradient = pull(own)
    assert loglik == approx(expected(own), abs=1e-5)
    assert np.sum(gradient * step) == approx((expected(own + step) - expected(own - step)) / 2, rel=1e-4)
    assert pull(-own)[0] == (-np.inf, Status.INVALID_PARAMETERS)
    with pytest.raises(InputError, match=f"needs `{field}`"):
        at(None)


@pytest.mark.parametrize("name", ["ordinal logit", "zero-inflated Poisson"])
def test_a_head_takes_over_a_fit(name):
    data = grouped(name, *draw(name), 1)
    fit = mhglm.estimate(data, FAMILIES[name])
    head = mhglm.nn.HierarchicalHead.from_estimate(fit)
    np.testing.assert_allclose(Named.of(head).as_vector(), Named.of(fit).as_vector())
    assert head.negative_loglik(data) == approx(-fit.loglik, abs=1e-3)


def test_the_bootstrap_matches_the_thresholds_errors():
    data = grouped("ordinal logit", *draw("ordinal logit"), 1)
    fit = mhglm.estimate(data, "ordinal")
    replicates = mhglm.bootstrap(jax.random.key(0), data, fit, 150)
    found, errors = np.hstack([replicates.fixed, replicates.thresholds]), np.sqrt(np.diag(fit.joint_cov))
    assert not replicates.status.any()
    np.testing.assert_allclose(found.std(axis=0), errors, rtol=0.2)
    np.testing.assert_allclose((found.mean(axis=0) - np.r_[fit.fixed, fit.thresholds]) / errors, 0, atol=0.3)
