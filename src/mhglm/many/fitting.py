"""`fit_many`: from a design and many responses to `Fits`."""

import contextlib
import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from mhglm.errors import FitWarning, InputError, Status
from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.families.ordinal import Ordinal, with_categories_of
from mhglm.formula.parsing import Formula, Wider
from mhglm.formula.response import fractional_counts
from mhglm.formula.scope import find_constants
from mhglm.inference.contrasts import read_hypotheses
from mhglm.io.matching import label_columns, lined_up
from mhglm.io.matrices import is_matrix
from mhglm.io.reading import read_table, read_whole_table
from mhglm.io.table import Table
from mhglm.many.plans import design_columns, plan_for, read_design, without_response
from mhglm.many.responses import Given, are_names, matrix_of
from mhglm.methods.refined import Refined
from mhglm.model.batches import Plan, fit_all, statuses
from mhglm.model.fits import Fits
from mhglm.model.record import in_float64
from mhglm.runtime.host_batches import devices_of
from mhglm.runtime.progress import counting_replicates

_GLANCE = 8  # responses
_NAMED = 3  # responses of each status, in the warning


def fit_many(
    formula: str,
    table: Any,
    responses: Any,
    family: str | Family = "gaussian",
    weights: Any = None,
    offset: Any = None,
    *,
    names: Sequence[Any] | None = None,
    predictors: Mapping[str, str] | None = None,
    start: Mapping[str, Any] | None = None,
    correlated: bool = False,
    method: str | Refined = "refined",
    reml: bool | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Fits:
    """Fits each of many responses to one design, as `fit` would. It works in batches, on all cores or on a GPU.

    Args:
        formula: with nothing before its `~`, such as "~ treated + (1 | donor)".
        table: the design: any table in memory that `fit` takes, or a file.
        responses: (rows, k) values in the order of the table's rows, with NaN where one is missing: an array, which may
            be a memory map; a SciPy sparse matrix; or a frame or a dict. Or a list of names of the table's columns.
        family: as for `fit`.
        weights, offset: as for `fit`; or, if they differ by response, in any form that `responses` takes.
        names: of the responses; by default those of their columns, or else their numbers from 0.
        predictors, start, correlated: as for `fit`.
        method, reml: as for `fit`, but the method must be `Refined`.
        progress: whether to show a bar on standard error; by default, on a terminal or in a notebook.
        mesh: devices to share the batches among. Of a mesh of several processes, each uses its own.

    Returns:
        The fits. They keep a reference to `responses`, for the rows of their models.

    Raises:
        InputError: if the formula, the table or the responses cannot be read, or do not match.

    Warns:
        FitWarning: once, of all the responses whose status is not `OK`; and of rows or columns that were left out.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=(180, 1000))
        >>> fits = mhglm.fit_many("~ Days + (1 | Subject)", sleepstudy, noise)
        >>> tests = fits.tidy().query("term == 'Days'")
        >>> len(tests), int((tests["q_value"] < 0.05).sum())
        (1000, 0)
    """
    caller = sys._getframe(1)
    options = {"names": names, "method": method, "reml": reml, "progress": progress, "mesh": mesh}
    scope = ChainMap(caller.f_locals, caller.f_globals)
    return fit_many_in_scope(
        scope, formula, table, responses, family, weights, offset, wider=Wider(predictors, start, correlated), **options
    )


def fit_many_in_scope(
    scope: Mapping[str, Any],
    text: str,
    table: Any,
    responses: Any,
    family: Any,
    weights: Any,
    offset: Any,
    *,
    names: Any = None,
    method: Any = "refined",
    reml: bool | None = None,
    progress: bool | None = None,
    mesh: Any = None,
    hypotheses: Any = None,
    wider: Wider,
) -> Fits:
    """Any `hypotheses` are only checked, so that a slip in one does not lose a long run."""
    family, devices = as_family(family), devices_of(mesh)
    given = {
        "responses": [responses] if isinstance(responses, str) else responses,
        "weights": weights,
        "offset": offset,
    }
    by_response = {
        key: value for key, value in given.items() if key == "responses" or are_names(value) or is_matrix(value)
    }
    shared = {key: value for key, value in given.items() if key not in by_response and value is not None}
    columns = [name for value in by_response.values() if are_names(value) for name in value]
    formula = without_response(text, False, wider, family)
    whole = read_design(scope, formula, table, shared, [] if isinstance(table, pd.DataFrame) else columns)
    matrices = {key: matrix_of(key, value, table, whole) for key, value in by_response.items()}
    source, names, levels = Given.of(matrices, names, family)
    plan = plan_for(scope, formula, whole, family, method, reml, shared)
    plan = replace(plan, arguments=plan.arguments | dict.fromkeys(matrices.keys() - {"responses"}))
    if isinstance(family, Ordinal) and family.categories is None:
        plan = replace(plan, family=_first_categories(plan, source, family), finds_categories=True)
    if hypotheses:
        read_hypotheses(plan.design, hypotheses, joint=False)
    with (
        in_float64() as for_fit,
        for_fit(len(plan.positions) * len(names)),
        counting_replicates(progress, len(names), "responses"),
    ):
        batches = fit_all(plan, source, np.arange(len(names)), devices)
    status = statuses(batches)["status"]
    _warn_of_statuses(status, names)
    _warn_of_fractions(plan, source, names, np.flatnonzero(status <= Status.REGULARIZED))
    return Fits(names, batches, levels, (plan, source))


def read_files(
    formula: Formula, design: str, responses: str, key: str | None, *named: str | None
) -> tuple[Table, Table]:
    """The command line's two tables, with the same rows. `named` are other columns that the design must have."""
    if design == responses == "-":
        raise InputError("Only one of the two tables can come from standard input.")
    keys = [key] if key else []
    needed, values = [*design_columns(formula), *filter(None, named), *keys], read_whole_table(responses, keys)
    maybe = [name for name in label_columns(values) if name not in needed]
    optional = [*maybe, *find_constants(formula, {})]
    table = read_table(
        design, [*needed, *maybe], formula.label_columns() | set(keys) - set(design_columns(formula)), optional=optional
    )
    return table, lined_up(values, table, key)


def _first_categories(plan: Plan, source: Given, family: Ordinal) -> Ordinal:
    """Those of the first response that has any. The others mostly share them."""
    for number in range(source.y.shape[1]):
        y = plan.rows_of(source.take(np.array([number]))).response.y
        with contextlib.suppress(InputError):
            return with_categories_of(family, y[np.isfinite(y)])
    return replace(family, categories=(0, 1))


def _warn_of_statuses(status: np.ndarray, names: pd.Index) -> None:
    def listed(kinds: Any) -> str:
        parts = []
        for kind in map(Status, kinds):
            own = names[status == kind]
            some = ", ".join(map(str, own[:_NAMED])) + " ..." * (len(own) > _NAMED)
            parts.append(f"{len(own):,} {kind.name} ({some}): {kind.message}")
        return " ".join(parts)

    kinds, failed, sentences = np.unique(status[status != Status.OK]), int(np.sum(status > Status.REGULARIZED)), []
    if failed:
        count = (
            f"{failed:,} of {len(status):,} responses could not be fitted, and {'has' if failed == 1 else 'have'} NaN"
        )
        sentences.append(f"{count}. {listed(kinds[kinds > Status.REGULARIZED])}")
    if len(doubtful := kinds[kinds <= Status.REGULARIZED]):
        sentences.append(f"Some responses were fitted with a caution. {listed(doubtful)}")
    if sentences:
        warnings.warn(f"{' '.join(sentences)} `status` lists them.", FitWarning, stacklevel=4)


def _warn_of_fractions(plan: Plan, source: Given, names: pd.Index, numbers: np.ndarray) -> None:
    """Responses are made alike, so the first few show if they were normalised, or lack their trials."""
    for number in numbers[:_GLANCE]:
        response = plan.rows_of(source.take(number[None])).response
        if caution := fractional_counts(response, str(names[number]), plan.family.name):
            warnings.warn(caution, FitWarning, stacklevel=4)
            return
