"""`fit`: from a formula and a table to a `Model`."""

import contextlib
import os
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from mhglm.arrays.estimation import fit_grouped
from mhglm.arrays.method_names import as_method
from mhglm.data.structure import Structure
from mhglm.errors import FitWarning, InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.formula import limits
from mhglm.formula.collinearity import dependent_columns, triangular_factor
from mhglm.formula.design import Design, learn_design
from mhglm.formula.nesting import Groups, is_crossed, nest
from mhglm.formula.overlap import without_held_terms
from mhglm.formula.parsing import Formula, parse_formula
from mhglm.formula.response import checked_response
from mhglm.formula.rows import Omitted, apply_design, group_labels, require_rows, usable_rows, warn_of_rounded_groups
from mhglm.formula.scope import find_constants, find_functions, with_constants
from mhglm.io.reading import read_table
from mhglm.lmm.results import Effects
from mhglm.methods import exactness
from mhglm.methods.base import Method, specify
from mhglm.methods.estimate import Estimate
from mhglm.model.model import Model
from mhglm.model.record import Digest, Record, Training, in_float64, on_host
from mhglm.runtime import progress as passes


class _Source(Protocol):
    """The rows of a fit, wherever they are held."""

    design: Design
    hierarchy: tuple[Groups, ...]
    omitted: Omitted

    def estimate(
        self, family: Family, method: Method, covariance: list[Any]
    ) -> tuple[Estimate, list[Effects], Structure]: ...
    def triangular_factor(self) -> np.ndarray: ...
    def drop_fixed(self, columns: list[int]) -> None: ...
    def for_model(self) -> Training | Digest: ...


def fit(
    formula: str,
    table: Any,
    family: str | Family = "gaussian",
    method: str | Method = "refined",
    *,
    weights: Any = None,
    offset: Any = None,
    progress: bool = False,
) -> Model:
    """Fits a hierarchical model, in float64 whatever JAX's setting.

    Args:
        formula: as in lme4, such as "y ~ x + (x | group)". It is code: it may use your own functions and constants.
        table: a pandas, polars, pyarrow or Dask table, a dict of columns, or the path of a file or of a
            folder of Parquet files; "-" is standard input.
        family: "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian", "quasibinomial"
            or "quasipoisson"; or an object such as `Binomial(link="probit")`.
        method: "refined", "moments", "laplace", "pql", "sgd" or "split"; or an object such as `Refined(reml=True)`.
        weights: prior weights, as a column's name or an array.
        offset: a known part of the linear predictor, likewise.
        progress: whether to count the passes over the data on standard error.

    Returns:
        The fitted model.

    Raises:
        InputError: if the formula or the table cannot be read, or the data cannot identify the model.
        ConvergenceError: if the iteration did not converge.

    Warns:
        FitWarning: of rows or columns that were left out, of estimates that rest on a weak prior, and of an
            approximate fit that may be over 0.2 standard errors from the exact one.

    Example:
        >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
        >>> model.fixef().round(2).to_dict()
        {'Intercept': 251.41, 'Days': 10.47}
    """
    caller = sys._getframe(1)
    return fit_in_scope(
        ChainMap(caller.f_locals, caller.f_globals), formula, table, family, method, weights, offset, progress
    )


def fit_in_scope(
    scope: Mapping[str, Any], text: str, table: Any, family: Any, method: Any, weights: Any, offset: Any, progress: bool
) -> Model:
    formula, family, method = parse_formula(text), as_family(family), as_method(method)
    functions, constants = find_functions(formula, scope), find_constants(formula, scope)
    given = {name: value for name, value in (("weights", weights), ("offset", offset)) if value is not None}
    with (
        in_float64(),
        _counting_passes(progress),
        _open(formula, table, functions, constants, family, method, given) as source,
    ):
        estimate, effects, structure = _estimate(source, family, method)
        arguments = {name: value if isinstance(value, str) else None for name, value in given.items()}
        estimate, effects = on_host((estimate, tuple(effects)))
        record = Record(source.design, source.hierarchy, estimate, effects, structure.random, source.omitted, arguments)
        return Model(record, source.for_model())


@contextlib.contextmanager
def _counting_passes(shown: bool) -> Iterator[None]:
    if not shown:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", unit=" passes", leave=False) as bar, passes.reporting(bar.update):
        yield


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
        return contextlib.nullcontext(_InMemory(formula, table, functions, constants, family, given))
    try:
        from mhglm.distributed.partitioned import open_partitioned
    except ModuleNotFoundError as error:
        raise InputError(f"A partitioned table needs {error.name}. Install mhglm[dask].") from error
    return open_partitioned(formula, table, functions, constants, family, method, given)


def _estimate(source: _Source, family: Family, method: Method) -> tuple[Estimate, list[Effects], Structure]:
    if left_out := source.omitted.caution:
        _warn(left_out)
    covariance = [source.design.random[groups.name].covariance for groups in source.hierarchy]
    levels = exactness.levels_of(source.design.random[groups.name].columns for groups in source.hierarchy)

    def by(own: Method) -> tuple[Estimate, list[Effects], Structure]:
        return source.estimate(family, own, covariance)

    def attempt() -> tuple[Estimate, list[Effects], Structure]:
        return by(method) if is_crossed(source.hierarchy) else exactness.fit_as_needed(by, method, family, levels)

    while int((found := attempt())[0].status) == Status.FIXED_UNIDENTIFIED:
        if not (dropped := dependent_columns(source.triangular_factor())):
            break
        names = [source.design.estimated[j].name for j in dropped]
        _warn(f"Dropped the fixed columns that are constant or collinear with earlier ones: {', '.join(names)}.")
        source.design = replace(source.design, collinear=(*source.design.collinear, *names))
        source.drop_fixed(dropped)
    status = Status(int(found[0].status))
    if status in (Status.COVARIANCE_UNIDENTIFIED, Status.DISPERSION_UNIDENTIFIED):
        terms = "; ".join(f"{', '.join(part.names)} by `{name}`" for name, part in source.design.random.items())
        raise InputError(f"{status.message.replace('a column of `z`', 'a random term')} The random terms are {terms}.")
    raise_for(status, stacklevel=5)
    if caution := exactness.caution(found[0]):
        _warn(caution)
    return found


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=5)


class _InMemory:
    def __init__(
        self,
        formula: Formula,
        source: Any,
        functions: dict[str, Callable[..., Any]],
        constants: dict[str, Any],
        family: Family,
        given: dict[str, Any],
    ) -> None:
        whole = read_table(source, formula.columns(formula.used), formula.label_columns(), optional=constants, **given)
        formula = with_constants(formula, {name: v for name, v in constants.items() if name not in whole.columns})
        table, self.omitted = usable_rows(formula, whole, functions)
        require_rows(table.size, self.omitted)
        warn_of_rounded_groups(formula, table)
        self.design = without_held_terms(learn_design(formula, table, functions), stacklevel=5)
        self.hierarchy, codes = nest(self.design, group_labels(self.design, table))
        widths = [len(part.columns) for part in self.design.random.values()]
        limits.check_memory(table.size, max(len(self.design.fixed), sum(widths)), len(self.hierarchy[-1]), sum(widths))
        response, caution = checked_response(self.design, table, family)
        if caution:
            warnings.warn(caution, FitWarning, stacklevel=5)
        self.training = Training(apply_design(self.design, table), codes, response, table.positions, whole.size)

    def estimate(
        self, family: Family, method: Method, covariance: list[Any]
    ) -> tuple[Estimate, list[Effects], Structure]:
        data = self.training.grouped(self.hierarchy)
        return *fit_grouped(data, specify(data.structure, family, method, covariance, paths=True)), data.structure

    def triangular_factor(self) -> np.ndarray:
        return triangular_factor(self.training.rows.x, self.training.response.weights)

    def drop_fixed(self, columns: list[int]) -> None:
        self.training = replace(self.training, rows=self.training.rows.without_fixed(columns))

    def for_model(self) -> Training:
        return self.training
