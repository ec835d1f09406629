"""The `Solver` for any depth of nesting. One factor is its one-level case."""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.padding import filled
from mhglm.data.products import group_products, linear_form, quadratic_form, total_products
from mhglm.data.tiles import Rows, Tree
from mhglm.linalg.dense import dot, einsum, symmetric
from mhglm.lmm.coordinates import root_at
from mhglm.lmm.interface import Changes, Linearization, RowPosterior, Sites, Solver
from mhglm.lmm.nested.effects import user_effects
from mhglm.lmm.nested.elimination import (
    GroupProducts,
    Level,
    Posterior,
    downward_pass,
    priors,
    total_logdet,
    upward_pass,
)
from mhglm.lmm.nested.scores import expected_information, score_parts
from mhglm.lmm.results import Effects, Outcome
from mhglm.lmm.sums import MomentSums, residuals
from mhglm.lmm.whitening import fixed_part
from mhglm.runtime import compilation
from mhglm.runtime.fusion import barrier, materialized
from mhglm.runtime.tracing import Static


class NestedSolver(Solver):
    @compilation.jit_heavy
    def information(self, rows: Rows, sites: Sites, with_square: Static) -> GroupProducts:
        (tau, nu), width, dtype = sites, self.model.structure.random_width, self.model.dtype
        cross = group_products(rows.columns, width, tau, nu, rows.tree, dtype)
        rest = total_products(rows.columns[width:], tau, nu, dtype)
        square = jnp.zeros((), dtype)
        if with_square.value:
            square = jnp.sum(barrier(nu**2 / jnp.where(tau > 0, tau, jnp.inf)))
        corner = jnp.concatenate([rest, jnp.append(rest[:, -1], square)[None]])
        return GroupProducts(cross, _bordered(jnp.sum(cross, axis=-1), corner), rows.tree)

    def moment_sums(
        self, information: GroupProducts, fixed: Array, cov: Array, fixed_root: Array | None = None
    ) -> MomentSums:
        return self._both_passes(information, fixed, cov, fixed_root)[0]

    def moment_sums_and_means(
        self, information: GroupProducts, rows: Rows, fixed: Array, cov: Array
    ) -> tuple[MomentSums, Array]:
        sums, effects = self._both_passes(information, fixed, cov, None)
        return sums, _row_moments(rows, fixed_part(rows, fixed, self.model), *effects)[0]

    @compilation.jit_heavy
    def posterior(self, rows: Rows, sites: Sites, fixed: Array, cov: Array) -> RowPosterior:
        shift = fixed_part(rows, fixed, self.model)
        cross = self._random_products(rows, sites.tau, sites.nu - sites.tau * shift)
        levels, posteriors = self._condition(cross, rows.tree, cov)
        square = jnp.sum(jnp.concatenate([jnp.sum(found.mean * found.score, axis=(0, 1)) for found in posteriors]))
        return RowPosterior(*_row_moments(rows, shift, *_summed_effects(posteriors)), square, total_logdet(levels))

    def linearize(self, rows: Rows, sites: Sites, fixed: Array, cov: Array, mean: Array) -> Linearization:
        def on_groups(cross: Array, cov: Array) -> tuple[tuple[Array, Array], Array]:
            levels, posteriors = self._condition(cross, rows.tree, cov)
            square, _, trace = score_parts(levels, posteriors, self.model.basis.random, self.model.structure)
            return _summed_effects(posteriors), (square - trace) / 2

        # The steps from rows to groups and back are linear already, and quicker as they are than differentiated.
        shift = fixed_part(rows, fixed, self.model)
        cross = self._random_products(rows, sites.tau, sites.nu - sites.tau * shift)
        _, linear = jax.linearize(on_groups, cross, cov)

        def respond(d_tau: Array, d_slope: Array, d_shift: Array, d_cov: Array) -> Changes:
            d_residual = d_slope + (mean - shift) * d_tau - sites.tau * d_shift
            d_effects, d_score = linear(self._random_products(rows, d_tau, d_residual), d_cov)
            return Changes(*_row_moments(rows, d_shift, *d_effects), d_score)

        return respond

    def marginal_products(self, rows: Rows, tau: Array, cov: Array) -> Array:
        products = self.information(rows, Sites(tau, jnp.zeros_like(tau)), Static(False))
        return _marginal_total(products, upward_pass(products.cross, rows.tree, priors(cov, self.model)))[:-1, :-1]

    def between_groups(self, information: GroupProducts, cov: Array) -> Array:
        covs = priors(cov, self.model)
        # With no prior variance, `reduced` is each group's G_z itself.
        levels = upward_pass(information.cross, information.tree, [jnp.zeros_like(prior) for prior in covs])
        pairs = zip(levels, covs, strict=True)
        return reduce(jnp.add, (einsum("aim,ab,bjm->ij", own.reduced, prior, own.reduced) for own, prior in pairs))

    @compilation.jit_heavy
    def effects(self, information: GroupProducts, outcome: Outcome, paths: Static) -> list[tuple[Array, Effects]]:
        return user_effects(information, outcome, self.model, paths.value)

    @compilation.jit_heavy
    def _both_passes(
        self, products: GroupProducts, fixed: Array, cov: Array, fixed_root: Array | None
    ) -> tuple[MomentSums, tuple[Array, Array]]:
        model, tree = self.model, products.tree
        axes = dot(model.basis.random, root_at(cov, model))
        levels = upward_pass(products.cross, tree, priors(cov, model))
        posteriors = downward_pass(levels, tree, residuals(fixed, fixed_root, model))
        square, restriction, trace = score_parts(levels, posteriors, axes, model.structure)
        information = filled(
            expected_information(levels, posteriors, tree, axes, model.structure), model.used.parameters
        )
        total = _marginal_total(products, levels)
        sums = MomentSums(total, total_logdet(levels), square, restriction, trace, information)
        return sums, _summed_effects(posteriors)

    def _random_products(self, rows: Rows, tau: Array, residual: Array) -> Array:
        """[G_zz Z'residual], which is enough once the fixed part is taken from the response."""
        width = self.model.structure.random_width
        residual = materialized(lambda: residual, rows.tree.owner)
        return group_products(rows.columns[:width], width, tau, residual, rows.tree, self.model.dtype)

    def _condition(self, cross: Array, tree: Tree, cov: Array) -> tuple[list[Level], list[Posterior]]:
        levels = upward_pass(cross, tree, priors(cov, self.model))
        return levels, downward_pass(levels, tree, jnp.eye(cross.shape[1], dtype=cross.dtype)[:, -1:])


def _marginal_total(products: GroupProducts, levels: Sequence[Level]) -> Array:
    """The products in V⁻¹."""
    top = jnp.sum(levels[0].reduced, axis=-1)
    corner = products.total[len(top) :, len(top) :] - reduce(jnp.add, (level.explained for level in levels))
    return symmetric(_bordered(top, corner))


def _summed_effects(posteriors: Sequence[Posterior]) -> tuple[Array, Array]:
    """The mean and covariance of each innermost group's effects plus its ancestors'."""
    return posteriors[-1].path_mean[:, 0], posteriors[-1].path_cov


def _row_moments(rows: Rows, shift: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """shift + z'mean and z'·cov·z for each row."""
    random = rows.columns[: len(mean)]
    return shift + linear_form(mean, random, rows.tree), quadratic_form(cov, random, rows.tree)


def _bordered(top: Array, corner: Array) -> Array:
    """A symmetric matrix from its first rows and its last diagonal block."""
    return jnp.concatenate([top, jnp.concatenate([top[:, len(top) :].T, corner], axis=1)])
