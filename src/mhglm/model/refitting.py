"""All work that takes a model's own rows back to the fitting methods."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from mhglm.arrays.estimation import fit_grouped, in_python, sizes_of
from mhglm.arrays.resampling import resample, written_out
from mhglm.arrays.thresholds import without_intercept
from mhglm.arrays.troubles import raise_for_rows
from mhglm.data.arguments import is_count
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.gaussian import Gaussian
from mhglm.formula.collinearity import dependent_columns, factor_by_predictor
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, is_crossed
from mhglm.lmm.basis import standardize
from mhglm.methods import exactness, sensitivity
from mhglm.methods.base import Method, Specification, specify
from mhglm.methods.composites import GIVEN
from mhglm.methods.estimate import Estimate, as_given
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
        data, covariance = training.grouped(hierarchy, design), covariance_of(design, hierarchy)
    else:
        size, predictors, covariance = len(training.rows.x), design.predictors_for([]), "full"
        runs, method = (
            np.arange(size) // min(_ROWS_A_RUN, -(-size // 2)),
            method if isinstance(method, Refined) else Refined(),
        )
        if predictors is not None:  # Their column must belong to some predictor of the mean.
            predictors = replace(predictors, random=(tuple(predictors.of_the_mean(family)[:1]),))
        data = training.in_groups(predictors, [(np.ones(size),)], [runs], [int(runs[-1]) + 1])
    options = {"mean": design.mean, "start": design.formula.start, **sizes_of(data)}
    specification = specify(data.structure, family, method, covariance, paths=bool(hierarchy), **options)
    return data, specification if hierarchy else replace(specification, chosen=Pooled(method))  # pyright: ignore[reportArgumentType]


def fit_rows(
    training: Training,
    design: Design,
    hierarchy: tuple[Groups, ...],
    family: Family,
    method: Method,
    row: Callable[[Any], str] | None = None,
) -> Found:
    """`row` names one of the training rows, for an error."""
    data, specification = prepared(training, design, hierarchy, family, method)
    estimate, effects = fit_grouped(data, specification)

    def where(code: int, rank: int) -> str:
        assert row is not None
        if hierarchy:
            return row(np.flatnonzero(training.codes[data.structure.tiled[-1]] == code)[rank])
        return row(code * min(_ROWS_A_RUN, -(-len(training.rows.x) // 2)) + rank)

    raise_for_rows(estimate, data, specification, row and where)
    found = as_given(estimate, family, design.mean), effects, data.structure
    return found if hierarchy else as_null_model(found)


def as_null_model(found: Found) -> Found:
    """Without the runs that tiled its rows. It may be a batch."""
    estimate, _, structure = found
    nothing = dict.fromkeys(("random_cov", "random_cov_cov", "random", "random_var", "blocks"), ())
    singular = np.zeros(np.shape(estimate.status), bool)[()]
    predictors = estimate.predictors and replace(estimate.predictors, random=())
    return replace(estimate, **nothing, singular=singular, predictors=predictors), [], Structure(structure.fixed, ())


def integrable_levels(design: Design, hierarchy: tuple[Groups, ...]) -> Structure | None:
    """Those that quadrature would integrate over, if it can."""
    if not hierarchy or is_crossed(hierarchy):
        return None
    return exactness.levels_of(design.random[groups.name].columns for groups in hierarchy)


def has_dependent_columns(training: Training, design: Design, hierarchy: tuple[Groups, ...]) -> bool:
    """Whether any fit of these rows would find its fixed effects unidentified."""
    if not dependent_columns(factor_by_predictor(design, training.rows.x, training.response.weights)):
        return False
    if design.formula.is_composite:
        return True
    with in_float64():
        data, specification = prepared(
            training, replace(design, formula=replace(design.formula, start=None)), hierarchy, Gaussian(), Refined()
        )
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
        data = written_out(training.grouped(record.hierarchy, record.design), record.estimate.family)
        found = resample(jax.random.key(seed), data, record.estimate, count)
    return without_intercept(on_host(found))


def adjustment(record: Record, training: Training) -> Adjustment | None:
    """For tests that allow for few groups."""
    estimate = record.estimate
    if not record.hierarchy or not len(estimate.fixed):
        return adjustment_by_dispersion(estimate)
    with in_float64():
        data, covariance = (
            training.grouped(record.hierarchy, record.design),
            covariance_of(record.design, record.hierarchy),
        )
        specification = specify(
            data.structure, estimate.family, Refined(), covariance, mean=record.design.mean, start=GIVEN
        )
        with in_python(data, specification) as (engine, specification, used):
            return sensitivity.adjustment_of(engine, specification, estimate, data.status, used)


def adjustment_by_dispersion(estimate: Estimate) -> Adjustment:
    """Of a null model or a batch of them, where only that varies V. Its estimate is a scaled chi-square."""
    cov, p, rows = estimate.fixed_cov, estimate.fixed.shape[-1], np.asarray(estimate.nobs)[..., None, None]
    if not estimate.family.estimates_dispersion:
        return Adjustment(cov[..., None, :, :][..., :0, :, :])
    if (by_reml := getattr(estimate.method, "reml", False)) or estimate._is_linear:
        return sensitivity.by_degrees(cov, np.maximum(rows - p * bool(by_reml), 1))
    left = np.maximum(rows - p, 1)
    return sensitivity.by_degrees(cov, left)._replace(working_cov=cov, added_cov=cov * p / left)
