"""`fit`: from a formula and a table to a `Model`."""

import contextlib
import os
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from mhglm.arrays.method_names import as_method
from mhglm.arrays.troubles import message_of
from mhglm.errors import FitWarning, InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.families.likelihood import Likelihood
from mhglm.families.names import as_family
from mhglm.families.ordinal import Ordinal, with_categories_of
from mhglm.formula import covariates, limits
from mhglm.formula.collinearity import dependent_columns, factor_by_predictor, without_columns
from mhglm.formula.design import Design, learn_design
from mhglm.formula.expressions import Evaluator
from mhglm.formula.nesting import Groups, nest
from mhglm.formula.overlap import without_held_terms
from mhglm.formula.parsing import Formula, Wider, parse_formula
from mhglm.formula.response import checked_response, formula_for, read_response, with_response_in_order
from mhglm.formula.rows import Omitted, apply_design, group_labels, require_rows, usable_rows, warn_of_rounded_groups
from mhglm.formula.scope import find_constants, find_functions, with_constants
from mhglm.io.reading import read_table
from mhglm.methods import exactness
from mhglm.methods.base import Method, require_family
from mhglm.methods.exactness import Found
from mhglm.methods.refined import Refined
from mhglm.model import refitting
from mhglm.model.model import Model
from mhglm.model.record import Digest, Record, Training, in_float64, on_host
from mhglm.runtime.progress import counting_passes


class _Source(Protocol):
    """The rows of a fit, wherever they are held."""

    design: Design
    hierarchy: tuple[Groups, ...]
    omitted: Omitted

    def responses(self) -> np.ndarray: ...
    def estimate(self, family: Family, method: Method) -> Found: ...
    def triangular_factor(self) -> np.ndarray: ...
    def drop_fixed(self, columns: list[int]) -> None: ...
    def for_model(self, record: Record) -> Training | Digest: ...


def fit(
    formula: str,
    table: Any = None,
    family: str | Family = "gaussian",
    method: str | Method = "refined",
    *,
    weights: Any = None,
    offset: Any = None,
    progress: bool = False,
    data: Any = None,
    reml: bool | None = None,
    predictors: Mapping[str, str] | None = None,
    start: Mapping[str, Any] | None = None,
    correlated: bool = False,
) -> Model:
    """Fits a hierarchical model, in float64 whatever JAX's setting.

    It runs on the CPU, unless JAX has a GPU and either the table has a million rows or `jax.default_device` names it.

    Args:
        formula: as in lme4, such as "y ~ x + (x | group)". It is code: it may use your own functions and constants.
            With no random term it is the null model, which is fitted by "refined" whatever the method. A censored
            response is "interval(lower, upper)", with an infinite open end.
        table: a pandas, polars, pyarrow or Dask table, a dict of columns, or the path of a file or of a
            folder of Parquet files; "-" is standard input.
        family: "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian", "quasibinomial",
            "quasipoisson", "ordinal", "beta", "student_t", "beta_binomial", "tweedie"; "zero_inflated_" or "hurdle_"
            and then "poisson" or "negative_binomial"; or an object such as `Binomial(link="probit")` or a `Likelihood`.
        method: "refined", "moments", "laplace", "pql", "sgd" or "split"; or an object such as `Refined(reml=True)`.
        weights: prior weights, as a column's name or an array.
        offset: a known part of the linear predictor, likewise.
        progress: whether to count the passes over the data on standard error. A GPU does not report them.
        data: another name for `table`.
        reml: short for the method's own option. By default a Gaussian model is fitted by REML, but its `loglik`, `aic`,
            `bic` and `compare` are those of maximum likelihood. With True they are REML's too.
        predictors: more formulas, by name, such as {"dispersion": "~ arm"}: for a parameter of the family, on its link;
            or for a name in the formula's right side, which is then one expression, in JAX. The fit is by ML.
        start: a rough value for each of those names, or its coefficients; and, if need be, for a parameter.
        correlated: whether the random effects of different predictors are.

    Returns:
        The fitted model.

    Raises:
        InputError: if the formula or the table cannot be read, or the data cannot identify the model.
        ConvergenceError: if the iteration did not converge.

    Warns:
        FitWarning: of rows or columns that were left out, of estimates that rest on a weak prior, and of an
            approximate fit that may be over 0.2 standard errors from the exact one.

    Examples:
        >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
        >>> model.fixef().round(2).to_dict()
        {'Intercept': 251.41, 'Days': 10.47}
    """
    if (table is None) == (data is None):
        raise InputError("Pass the table once: as the second argument, or as `data`.")
    caller, table = sys._getframe(1), data if table is None else table
    return fit_in_scope(
        ChainMap(caller.f_locals, caller.f_globals),
        formula,
        table,
        family,
        method,
        weights,
        offset,
        progress,
        reml,
        Wider(predictors, start, correlated),
    )


def with_reml(method: Method, family: Family, reml: bool | None, formula: Formula) -> tuple[Method, bool]:
    """And whether that is by default."""
    if reml and not isinstance(method, Refined):
        raise InputError(f'`reml` goes only with the method "refined", not with "{method.name}".')
    method = Refined() if not formula.random and not isinstance(method, Refined) else method
    if not isinstance(method, Refined):
        return method, False
    by_default = reml is None and method.reml is None and family.is_linear and not formula.is_composite
    return method if reml is None and not by_default else replace(method, reml=reml or by_default), by_default


def fit_in_scope(
    scope: Mapping[str, Any],
    text: str,
    table: Any,
    family: Any,
    method: Any,
    weights: Any,
    offset: Any,
    progress: bool,
    reml: bool | None = None,
    wider: Wider | None = None,
) -> Model:
    family = as_family(family)
    formula = formula_for(parse_formula(text, False, wider, family._parameters), family.name)
    method, by_default = with_reml(as_method(method), family, reml, formula)
    require_family(method, family)
    functions, constants = find_functions(formula, scope), find_constants(formula, scope)
    given = {name: value for name, value in (("weights", weights), ("offset", offset)) if value is not None}
    with (
        in_float64() as for_fit,
        counting_passes(progress),
        _open(formula, table, functions, constants, family, method, given) as source,
    ):
        with for_fit(len(source.responses())) if isinstance(source, InMemory) else contextlib.nullcontext():
            estimate, effects, structure = _estimate(source, family, method)
        arguments = {name: value if isinstance(value, str) else None for name, value in given.items()}
        estimate, effects = on_host((estimate, tuple(effects)))
        record = Record(source.design, source.hierarchy, estimate, effects, structure.random, source.omitted, arguments)
        record = replace(record, reml_by_default=by_default)
        return Model(record, source.for_model(record))


def _open(
    formula: Formula,
    table: Any,
    functions: dict[str, Callable[..., Any]],
    constants: dict[str, Any],
    family: Family,
    method: Method,
    given: dict[str, Any],
) -> contextlib.AbstractContextManager[_Source]:
    is_folder = isinstance(table, str | os.PathLike) and table != "-" and os.path.isdir(os.path.expanduser(table))
    if not is_folder and not type(table).__module__.startswith("dask"):
        return contextlib.nullcontext(InMemory(formula, table, functions, constants, family, given))
    if formula.is_composite or isinstance(family, Likelihood):
        raise InputError("Predictors, censoring and a `Likelihood` need the table in memory. Read it into one frame.")
    if not formula.random:
        raise InputError("A partitioned table is shared out by its groups, so its formula needs a random term.")
    try:
        from mhglm.distributed.partitioned import open_partitioned
    except ModuleNotFoundError as error:
        raise InputError(f"A partitioned table needs {error.name}. Install mhglm[dask].") from error
    return open_partitioned(formula, table, functions, constants, family, method, given)


def _estimate(source: _Source, family: Family, method: Method) -> Found:
    if left_out := source.omitted.caution:
        _warn(left_out)
    if isinstance(family, Ordinal) and family.categories is None:
        family = with_categories_of(family, source.responses())

    def attempt() -> Found:
        by = partial(source.estimate, family)
        return refitting.as_exactly_as_needed(by, source.design, source.hierarchy, family, method)

    found = attempt()
    while int(found[0].status) == Status.FIXED_UNIDENTIFIED and dropping_columns(source):
        found = attempt()
    status = Status(int(found[0].status))
    if not source.hierarchy and status in (Status.DISPERSION_UNIDENTIFIED, Status.TOO_FEW_GROUPS):
        raise InputError("The fixed effects fit every row exactly, or the rows are too few. Use fewer terms.")
    if status in (Status.COVARIANCE_UNIDENTIFIED, Status.DISPERSION_UNIDENTIFIED):
        terms = "; ".join(f"{', '.join(part.names)} by `{name}`" for name, part in source.design.random.items())
        message = f"{status.message.replace('a column of `z`', 'a random term')} The random terms are {terms}."
        if status == Status.COVARIANCE_UNIDENTIFIED and found[0]._is_composite:
            message += " Nor may a random term do what a parameter of the family does, as with one row a group."
        if status == Status.COVARIANCE_UNIDENTIFIED and getattr(method, "reml", False):
            message += " Nor may the fixed terms give every group an effect of its own, as with one group in each arm."
        raise InputError(message)
    if status != Status.APPROXIMATE:  # The caution says more.
        raise_for(status, 5, message_of(found[0], [column.name for column in source.design.estimated]))
    if caution := exactness.caution(found[0]):
        _warn(caution)
    return found


def dropping_columns(source: _Source) -> bool:
    """Those that depend on earlier ones; and whether there were any."""
    if dropped := dependent_columns(factor := source.triangular_factor()):
        names = ", ".join(source.design.estimated[j].name for j in dropped)
        _warn(f"Dropped the fixed columns that are constant or collinear with earlier ones: {names}.", stacklevel=6)
        source.design = without_columns(source.design, factor, dropped)
        source.drop_fixed(dropped)
    return bool(dropped)


def _warn(message: str, stacklevel: int = 5) -> None:
    warnings.warn(message, FitWarning, stacklevel=stacklevel)


class InMemory:
    def __init__(
        self,
        formula: Formula,
        source: Any,
        functions: dict[str, Callable[..., Any]],
        constants: dict[str, Any],
        family: Family,
        given: dict[str, Any],
        has_response: bool = True,
    ) -> None:
        whole = read_table(source, formula.columns(formula.used), formula.label_columns(), optional=constants, **given)
        formula = with_constants(formula, {name: v for name, v in constants.items() if name not in whole.columns})
        table, self.omitted = usable_rows(formula, whole, functions)
        require_rows(table.size, self.omitted)
        warn_of_rounded_groups(formula, table)
        self.design = without_held_terms(learn_design(formula, table, functions), stacklevel=5)
        self.design = with_response_in_order(self.design, table, family.name)
        evaluator = Evaluator(table, self.design.states, functions)
        surveyed = covariates.survey(formula, evaluator, family, self.design.factors)
        self.design = replace(self.design, covariates=covariates.typical_values(surveyed))
        self.hierarchy, codes = nest(self.design, group_labels(self.design, table))
        widths = [len(part.columns) for part in self.design.random.values()]
        most_groups = max(map(len, self.hierarchy), default=0)
        limits.check_memory(table.size, max(len(self.design.fixed), sum(widths)), most_groups, sum(widths))
        response, caution = (
            checked_response(self.design, table, family)
            if has_response
            else (read_response(self.design, table, family.name), None)
        )
        if caution:
            warnings.warn(caution, FitWarning, stacklevel=5)
        self._row = replace(table, columns={}).row
        self.training = Training(apply_design(self.design, table), codes, response, table.positions, whole.size)

    def responses(self) -> np.ndarray:
        return self.training.response.y

    def estimate(self, family: Family, method: Method) -> Found:
        return refitting.fit_rows(self.training, self.design, self.hierarchy, family, method, self._row)

    def triangular_factor(self) -> np.ndarray:
        return factor_by_predictor(self.design, self.training.rows.x, self.training.response.weights)

    def drop_fixed(self, columns: list[int]) -> None:
        self.training = replace(self.training, rows=self.training.rows.without_fixed(columns))

    def for_model(self, record: Record) -> Training:
        return self.training
