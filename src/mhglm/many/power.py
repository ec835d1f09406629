"""`power`: from a design and assumed parameters."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jax.sharding import Mesh

from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.families.ordinal import Ordinal
from mhglm.families.parameters import Named, by_name
from mhglm.formula.parsing import Wider
from mhglm.many.plans import plan_for, read_design, without_response
from mhglm.methods.refined import Refined
from mhglm.model.assumptions import Assumed, with_categories_for
from mhglm.model.power import Power, power_of
from mhglm.runtime.host_batches import devices_of


def power(
    formula: str,
    table: Any,
    family: str | Family = "gaussian",
    *,
    fixed: Mapping[str, float] | None = None,
    random_cov: Mapping[str, Any] | None = None,
    dispersion: float | None = None,
    shape: float | None = None,
    thresholds: Any = None,
    zero_probability: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    predictors: Mapping[str, str] | None = None,
    correlated: bool = False,
    groups: Mapping[str, Any] | None = None,
    replicates: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    weights: Any = None,
    offset: Any = None,
    method: str | Refined = "refined",
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Power:
    """The chance that a study finds each fixed term: it simulates, fits, and tests as `Model.anova` does.

    Args:
        formula: as for `fit`. The response's name does not matter, and may be left out.
        table: the design, with a row for each observation. It needs no response.
        family: as for `fit`, but one with a distribution.
        fixed: every fixed effect, by its name in `Model.fixef`, on the link's scale.
        random_cov: for every grouping factor, a variance; or for several terms their variances, in order or by name, or
            their covariance matrix.
        dispersion: the residual variance if Gaussian. By default it is 1.
        shape, thresholds, zero_probability: for a family that estimates them.
        parameters: any of the family's by name, such as `df`. A `Likelihood` has its own by default.
        predictors, correlated: as for `fit`. Their coefficients are among `fixed`, and each fit starts there.
        groups: the numbers of groups to try, by grouping factor. The table's groups are repeated or left out, with all
            that are nested in them, so that the arms keep their shares. Several factors give every combination.
        replicates: for each size.
        alpha: the tests' level.
        seed: of the draws. The result does not depend on the number of cores.
        weights, offset: as for `fit`. A binomial row's trials are its weight.
        method, progress, mesh: as for `fit_many`.

    Returns:
        A row for each size and fixed term. If there is no term but the intercept, it is that one's.

    Raises:
        InputError: if a parameter is missing, misnamed or impossible; the message lists the names expected.

    Warns:
        FitWarning: if over a twentieth of the replicates failed; and of rows or columns that were left out.

    Examples:
        >>> design = {"arm": np.repeat([0, 1], 50), "clinic": np.repeat(range(20), 5)}
        >>> effects = {"fixed": {"Intercept": 0, "arm": 1}, "random_cov": {"clinic": 0.2}}
        >>> mhglm.power("y ~ arm + (1 | clinic)", design, **effects)["power"].round(1).tolist()
        [0.9]
    """
    caller, devices, given = sys._getframe(1), devices_of(mesh), as_family(family)
    own = by_name(Named(thresholds, zero_probability, shape)._asdict() | {"dispersion": dispersion}, parameters, given)
    scope, parsed = (
        ChainMap(caller.f_locals, caller.f_globals),
        without_response(formula, True, Wider(predictors, None, correlated), given),
    )
    shared = {key: value for key, value in (("weights", weights), ("offset", offset)) if value is not None}
    family, is_open = with_categories_for(given, own.get("thresholds")), isinstance(given, Ordinal)
    plan = plan_for(scope, parsed, read_design(scope, parsed, table, shared), family, method, None, shared)
    assumed = Assumed(fixed, random_cov, own)
    plan = replace(plan, finds_categories=is_open and family != given)
    return power_of(plan, assumed, groups, replicates, alpha, seed, progress, devices)
