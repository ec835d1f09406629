"""All work that takes a model's own rows back to the fitting methods."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from mhglm.arrays.estimation import fit_grouped, in_python
from mhglm.arrays.resampling import resample, written_out
from mhglm.arrays.thresholds import without_intercept
from mhglm.data.arguments import is_count
from mhglm.data.grouping import group
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.gaussian import Gaussian
from mhglm.formula.collinearity import dependent_columns, triangular_factor
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, is_crossed
from mhglm.lmm.basis import standardize
from mhglm.methods import exactness, sensitivity
from mhglm.methods.base import Method, Specification, specify
from mhglm.methods.estimate import Estimate
from mhglm.methods.exactness import Found
from mhglm.methods.refined import Pooled, Refined
from mhglm.methods.sensitivity import Adjustment
from mhglm.model.record import Record, Training, in_float64, on_host

_ROWS_A_RUN = 64  # of a null model, which has no groups to tile its rows by


def covariance_of(design: Design, hierarchy: tuple[Groups, ...]) -> list:
    return [design.random[groups.name].covariance for groups in hierarchy]


def prepared(
    training: Training, design: Design, hierarchy: tuple[Groups, ...], family: Family, method: Method
) -> tuple[Grouped, Specification]:
    if hierarchy:
        data = training.grouped(hierarchy)
        return data, specify(data.structure, family, method, covariance_of(design, hierarchy), paths=True)
    x, response, method = training.rows.x, training.response, method if isinstance(method, Refined) else Refined()
    runs = np.arange(len(x)) // min(_ROWS_A_RUN, -(-len(x) // 2))
    options = {"weights": response.weights, "offset": training.rows.offset}
    data = group(x, np.ones((len(x), 1)), response.y, runs, int(runs[-1]) + 1, **options)  # pyright: ignore[reportArgumentType]
    return data, replace(specify(data.structure, family, method, "full"), chosen=Pooled(method))


def fit_rows(
    training: Training, design: Design, hierarchy: tuple[Groups, ...], family: Family, method: Method
) -> Found:
    data, specification = prepared(training, design, hierarchy, family, method)
    found = *fit_grouped(data, specification), data.structure
    return found if hierarchy else as_null_model(found)


def as_null_model(found: Found) -> Found:
    """Without the runs that tiled its rows. It may be a batch."""
    estimate, _, structure = found
    nothing = dict.fromkeys(("random_cov", "random_cov_cov", "random", "random_var", "blocks"), ())
    singular = np.zeros(np.shape(estimate.status), bool)[()]
    return replace(estimate, **nothing, singular=singular), [], Structure(structure.fixed, ())


def integrable_levels(design: Design, hierarchy: tuple[Groups, ...]) -> Structure | None:
    """Those that quadrature would integrate over, if it can."""
    if not hierarchy or is_crossed(hierarchy):
        return None
    return exactness.levels_of(design.random[groups.name].columns for groups in hierarchy)


def has_dependent_columns(training: Training, design: Design, hierarchy: tuple[Groups, ...]) -> bool:
    """Whether any fit of these rows would find its fixed effects unidentified."""
    if not dependent_columns(triangular_factor(training.rows.x, training.response.weights)):
        return False
    with in_float64():
        data, specification = prepared(training, design, hierarchy, Gaussian(), Refined())
        with in_python(data, specification) as (engine, own, used):
            model = standardize(engine, own.structure, own.family, data.status, np.dtype(float), used)
    return int(model.status) == Status.FIXED_UNIDENTIFIED


def as_exactly_as_needed(
    fit: exactness.Fit, design: Design, hierarchy: tuple[Groups, ...], family: Family, method: Method
) -> Found:
    if not hierarchy:
        return fit(method)
    return exactness.fit_as_needed(fit, method, family, integrable_levels(design, hierarchy))


def by_maximum_likelihood(record: Record, training: Training) -> Record:
    """In place of REML. The fit may have failed."""
    design, hierarchy, family = record.design, record.hierarchy, record.estimate.family
    method = replace(record.estimate.method, reml=False)
    with in_float64() as for_fit, for_fit(record.nobs):
        fit = partial(fit_rows, training, design, hierarchy, family)
        estimate, effects, _ = as_exactly_as_needed(fit, design, hierarchy, family, method)
    estimate, effects = on_host((estimate, tuple(effects)))
    return replace(record, estimate=estimate, effects=effects, fitted=None, reml_by_default=False)


def maximum_of(estimate: Estimate) -> tuple[float | None, float | None]:
    """Its `loglik` and `loglik_error`, unless it failed."""
    if int(estimate.status) > Status.REGULARIZED or estimate.loglik is None:
        return None, None
    return float(estimate.loglik), None if estimate.loglik_error is None else float(estimate.loglik_error)


def replicates(record: Record, training: Training, count: int, seed: int) -> Estimate:
    """Of the parametric bootstrap, as they are shown."""
    if not record.hierarchy:
        raise InputError("The bootstrap needs a model with random effects.")
    with in_float64() as for_fit, for_fit(record.nobs * count if is_count(count) else 0):
        data = written_out(training.grouped(record.hierarchy), record.estimate.family)
        found = resample(jax.random.key(seed), data, record.estimate, count)
    return without_intercept(on_host(found))


def adjustment(record: Record, training: Training) -> Adjustment | None:
    """For tests that allow for few groups."""
    estimate = record.estimate
    if not record.hierarchy or not len(estimate.fixed):
        return adjustment_by_dispersion(estimate)
    with in_float64():
        data = training.grouped(record.hierarchy)
        specification = specify(
            data.structure, estimate.family, Refined(), covariance_of(record.design, record.hierarchy)
        )
        with in_python(data, specification) as (engine, specification, used):
            model = standardize(engine, specification.structure, estimate.family, data.status, np.dtype(float), used)
            return sensitivity.adjustment_of(engine, model, estimate)


def adjustment_by_dispersion(estimate: Estimate) -> Adjustment:
    """Of a null model or a batch of them, where only that varies V. Its estimate is a scaled chi-square."""
    cov, p, rows = estimate.fixed_cov, estimate.fixed.shape[-1], np.asarray(estimate.nobs)[..., None, None]
    if not estimate.family.estimates_dispersion:
        return Adjustment(cov[..., None, :, :][..., :0, :, :])
    if (by_reml := getattr(estimate.method, "reml", False)) or estimate.family.is_linear:
        return sensitivity.by_degrees(cov, np.maximum(rows - p * bool(by_reml), 1))
    left = np.maximum(rows - p, 1)
    return sensitivity.by_degrees(cov, left)._replace(working_cov=cov, added_cov=cov * p / left)
