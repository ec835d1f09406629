"""All work that takes a model's own rows back to the fitting methods."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from mhglm.arrays.estimation import fit_grouped, in_python
from mhglm.arrays.resampling import resample
from mhglm.arrays.thresholds import without_intercept
from mhglm.data.arguments import is_count
from mhglm.data.grouping import group
from mhglm.data.structure import Structure
from mhglm.errors import InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, is_crossed
from mhglm.lmm.basis import standardize
from mhglm.methods import exactness, sensitivity
from mhglm.methods.base import Method, specify
from mhglm.methods.estimate import Estimate
from mhglm.methods.exactness import Found
from mhglm.methods.pooled import Pooled
from mhglm.methods.refined.method import Refined
from mhglm.model.record import Record, Training, in_float64, on_host

_ROWS_A_RUN = 64  # of a null model, which has no groups to tile its rows by


def covariance_of(design: Design, hierarchy: tuple[Groups, ...]) -> list:
    return [design.random[groups.name].covariance for groups in hierarchy]


def fit_rows(
    training: Training, design: Design, hierarchy: tuple[Groups, ...], family: Family, method: Method
) -> Found:
    if not hierarchy:
        return _fit_null_model(training, family, method if isinstance(method, Refined) else Refined())
    data = training.grouped(hierarchy)
    specification = specify(data.structure, family, method, covariance_of(design, hierarchy), paths=True)
    return *fit_grouped(data, specification), data.structure


def as_exactly_as_needed(
    fit: exactness.Fit, design: Design, hierarchy: tuple[Groups, ...], family: Family, method: Method
) -> Found:
    if not hierarchy:
        return fit(method)
    levels = exactness.levels_of(design.random[groups.name].columns for groups in hierarchy)
    return exactness.fit_as_needed(fit, method, family, levels, is_crossed(hierarchy))


def _fit_null_model(training: Training, family: Family, method: Refined) -> Found:
    x, response = training.rows.x, training.response
    runs = np.arange(len(x)) // min(_ROWS_A_RUN, -(-len(x) // 2))
    options = {"weights": response.weights, "offset": training.rows.offset}
    data = group(x, np.ones((len(x), 1)), response.y, runs, int(runs[-1]) + 1, **options)  # pyright: ignore[reportArgumentType]
    estimate, _ = fit_grouped(data, replace(specify(data.structure, family, method, "full"), chosen=Pooled(method)))
    nothing = dict.fromkeys(("random_cov", "random_cov_cov", "random", "random_var", "blocks"), ())
    return replace(estimate, **nothing, singular=np.False_), [], Structure(data.structure.fixed, ())


def by_maximum_likelihood(record: Record, training: Training) -> Record:
    """In place of REML."""
    design, hierarchy, family = record.design, record.hierarchy, record.estimate.family
    method = replace(record.estimate.method, reml=False)
    with in_float64() as for_fit, for_fit(record.nobs):
        fit = partial(fit_rows, training, design, hierarchy, family)
        estimate, effects, _ = as_exactly_as_needed(fit, design, hierarchy, family, method)
    raise_for(Status(int(estimate.status)), stacklevel=5)
    return replace(record, estimate=on_host(estimate), effects=on_host(tuple(effects)), fitted=None)


def replicates(record: Record, training: Training, count: int, seed: int) -> Estimate:
    """Of the parametric bootstrap, as they are shown."""
    if not record.hierarchy:
        raise InputError("The bootstrap needs a model with random effects.")
    with in_float64() as for_fit, for_fit(record.nobs * count if is_count(count) else 0):
        found = resample(jax.random.key(seed), training.grouped(record.hierarchy), record.estimate, count)
    return without_intercept(on_host(found))


def fixed_cov_changes(record: Record, training: Training) -> np.ndarray | None:
    """For Satterthwaite's degrees of freedom, as `methods.sensitivity` defines them."""
    estimate = record.estimate
    if not record.hierarchy:  # The dispersion is a scaled chi-square.
        degrees = record.nobs - len(estimate.fixed) * getattr(estimate.method, "reml", False)
        return (
            np.asarray(estimate.fixed_cov)[None] * np.sqrt(2 / max(degrees, 1)) * estimate.family.estimates_dispersion
        )
    with in_float64():
        data = training.grouped(record.hierarchy)
        specification = specify(
            data.structure, estimate.family, Refined(), covariance_of(record.design, record.hierarchy)
        )
        with in_python(data, specification) as (engine, specification, used):
            model = standardize(engine, specification.structure, estimate.family, data.status, np.dtype(float), used)
            return sensitivity.fixed_cov_changes(engine, model, estimate)
