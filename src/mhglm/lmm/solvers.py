"""The choice of a solver."""

from jaxtyping import Array, Float

from mhglm.data.crossing import FEW_PROBES
from mhglm.data.structure import Structure
from mhglm.lmm.crossed.elimination import least_eigenvalue, views_of
from mhglm.lmm.crossed.inverse import Direct, Iterative, require_room
from mhglm.lmm.crossed.solver import CrossedSolver
from mhglm.lmm.model import WorkingModel, whitened_shards
from mhglm.lmm.nested import NestedSolver
from mhglm.lmm.solver import ExactSites, Solver
from mhglm.runtime.engines import Engine

_DEAR_PROBES = 4  # times the usual number: from here it pays to go most of the way with those


def solver_for(engine: Engine, model: WorkingModel, name: str | None = None, probes: int | None = None) -> Solver:
    """`name` and `probes` are those of `Refined`. A linear model's solver is `holding` its likelihood."""
    if (crossing := model.structure.crossing) is None:
        solver = NestedSolver(
            engine, engine.shards if model.family.is_linear else whitened_shards(engine, model), model
        )
    else:
        views = engine.map(views_of, [engine.shards], model)[0]
        if name == "iterative" or (name is None and not crossing.suits_direct):
            probes = int(probes or crossing.probes)
            is_dear = crossing.is_costly and probes >= _DEAR_PROBES * crossing.probes
            inverters = Iterative(probes), Iterative(crossing.probes) if is_dear else None
        else:
            require_room(crossing.size, model.dtype)
            inverters = Direct(), Iterative(FEW_PROBES) if crossing.is_costly else None
        solver = CrossedSolver(engine, engine.shards, model, views, *inverters)
    return solver.holding(ExactSites()) if model.family.is_linear else solver


def least_differentiable(cov: Float[Array, "q q"], noise: Array, structure: Structure) -> Array | float:
    """Of one factor's eigenvalues. The crossed solver raises smaller ones itself, but then gives them no derivative."""
    return 2 * least_eigenvalue(cov, noise) if structure.crossing else 0
