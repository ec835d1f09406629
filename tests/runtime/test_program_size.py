"""Compilation takes time in proportion to a program's operations. A feature that adds some must raise these bounds."""

import collections
import functools

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import mhglm
from mhglm.linalg.gmres import KRYLOV_VECTORS

ROWS = jax.ShapeDtypeStruct((1000, 2), float), jax.ShapeDtypeStruct((1000,), float), jax.ShapeDtypeStruct((1000,), int)
REPLICATES = [jax.ShapeDtypeStruct((1000, *rows.shape), rows.dtype) for rows in ROWS]


def fit(x, y, groups, family="binomial", z=(0, 1)):
    return mhglm.estimate(mhglm.group(x, z, y, groups, num_groups=50), family, throw=False)


def crossed(x, y, groups):
    data = mhglm.group(x, [(0, 1), (0,)], y, [groups, groups[::-1]], [50, 50], crossed=True)
    return mhglm.estimate(data, "binomial", throw=False)


def slope(*rows):
    return fit(*rows).fixed[1]


def conditioned(parameters, x, y, groups):
    return mhglm.condition(mhglm.group(x, (0, 1), y, groups, num_groups=50), "binomial", **parameters)


GIVEN = {"fixed": np.zeros(2), "random_cov": np.eye(2)}
PROGRAMS = {
    "given": (jax.grad(lambda *arguments: conditioned(*arguments).loglik), (GIVEN, *ROWS)),
    "given effects": (jax.grad(lambda *arguments: conditioned(*arguments).random.sum()), (GIVEN, *ROWS)),
    "linear": (functools.partial(fit, family="gaussian"), ROWS),
    "logistic": (fit, ROWS),
    "exact": (functools.partial(fit, z=(0,)), ROWS),
    "crossed": (crossed, ROWS),
    "slopes": (jax.vmap(slope), REPLICATES),
    "vmap": (jax.vmap(fit), REPLICATES),
    "grad": (jax.grad(slope), ROWS),
}


@functools.cache
def traced(name):
    function, arguments = PROGRAMS[name]
    return jax.jit(function).trace(*arguments)


def equations(jaxpr):
    """With a function's at each of its uses, as XLA compiles them."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize(
    ("name", "most"),
    [("linear", 4000), ("logistic", 9100), ("exact", 5650), ("crossed", 16_100), ("vmap", 10_900), ("grad", 22_100)],
)
def test_the_count_of_operations(name, most):
    assert 0.9 * most < sum(1 for _ in equations(traced(name).jaxpr)) <= most


def test_a_fit_holds_each_step_once():
    uses = collections.Counter(equation.params.get("name") for equation in equations(traced("logistic").jaxpr))
    steps = "_shard_totals _linear_model site_changes first_step _update _tilted_cumulants _probe"
    assert {step: uses[step] for step in steps.split()} == dict.fromkeys(steps.split(), 1)


def test_results_that_are_not_used_are_not_computed():
    whole, part = (traced(name).lower().as_text() for name in ("vmap", "slopes"))
    for step in ("_tilted_cumulants", "_blend", "_user_effects", "_working_sites", "_adjustment"):
        assert f"@{step}(" in whole and f"@{step}(" not in part


def test_the_passes_call_no_library_to_factorise():
    assert "custom_call" not in traced("slopes").lower(lowering_platforms=("cuda",)).as_text()


def test_the_gradient_at_given_parameters_has_no_solve_and_is_smaller_than_a_fit():
    texts = {name: traced(name).lower().as_text() for name in ("given", "given effects", "logistic")}
    krylov_basis = f"tensor<{KRYLOV_VECTORS + 1}x"
    assert krylov_basis in texts["given effects"] and krylov_basis not in texts["given"]
    assert texts["given"].count("\n") < 0.9 * texts["logistic"].count("\n")


def test_replicates_take_turns():
    (loop,) = (e for e in equations(traced("vmap").jaxpr) if e.params.get("name") == "_update")
    assert 20 < np.shape(loop.outvars[0].aval)[0] < 200
