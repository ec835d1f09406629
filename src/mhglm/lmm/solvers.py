"""The choice of solver, and the shard functions that several methods share."""

from jaxtyping import Array

from mhglm.data.tiles import Rows, Shard
from mhglm.lmm.interface import Information, Sites, Solver
from mhglm.lmm.model import LinearModel, OutlinedModel, WorkingModel
from mhglm.lmm.nested.solver import NestedSolver
from mhglm.lmm.sums import MomentSums
from mhglm.lmm.whitening import whiten
from mhglm.runtime import compilation
from mhglm.runtime.tracing import Static


def solver_for(model: LinearModel) -> Solver:
    return NestedSolver(model.linear)


def information_of(rows: Rows, sites: Sites, model: OutlinedModel) -> Information:
    return solver_for(model).information(rows, sites, Static(model.traits.has_dispersion))


@compilation.jit_heavy
def linear_information(shard: Shard, model: WorkingModel) -> tuple[Information, None]:
    """A linear model's sites are its likelihood: τ = w and ν = w y."""
    rows = whiten(shard, model)
    return information_of(rows, Sites(rows.weights, rows.weights * rows.y), model), None


def shard_sums(information: Information, fixed: Array, cov: Array, model: WorkingModel) -> tuple[None, MomentSums]:
    return None, solver_for(model).moment_sums(information, fixed, cov)
