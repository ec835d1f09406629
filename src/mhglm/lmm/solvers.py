"""The choice of solver, and the shard functions that several methods share."""

from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.lmm.interface import Information, Sites, Solver
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.nested.solver import NestedSolver
from mhglm.lmm.sums import MomentSums
from mhglm.lmm.whitening import whiten


def solver_for(model: WorkingModel) -> Solver:
    return NestedSolver(model)


def site_information(shard: Shard, sites: Sites, model: WorkingModel) -> Information:
    return solver_for(model).information(whiten(shard, model), sites)


def linear_information(shard: Shard, model: WorkingModel) -> tuple[Information, None]:
    """A linear model's sites are its likelihood: τ = w and ν = w y."""
    rows = whiten(shard, model)
    return solver_for(model).information(rows, Sites(rows.weights, rows.weights * rows.y)), None


def shard_sums(information: Information, fixed: Array, cov: Array, model: WorkingModel) -> tuple[None, MomentSums]:
    return None, solver_for(model).moment_sums(information, fixed, cov)
