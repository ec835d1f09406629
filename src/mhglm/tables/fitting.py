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

from mhglm.core import progress as passes
from mhglm.core.estimation import fit_grouped, raise_for
from mhglm.core.families import as_family
from mhglm.core.family import Family
from mhglm.core.methods import Method, as_method
from mhglm.core.report import Effects
from mhglm.core.result import Estimate
from mhglm.core.status import FitWarning, InputError, Status
from mhglm.core.structure import Structure
from mhglm.io.mistyped import has_rounded_ids
from mhglm.io.reading import read_table
from mhglm.io.table import Table
from mhglm.tables import limits
from mhglm.tables.collinearity import dependent_columns, triangular_factor
from mhglm.tables.design import Design, learn_design
from mhglm.tables.formula import Formula, parse_formula
from mhglm.tables.model import Model
from mhglm.tables.nesting import Groups, nest
from mhglm.tables.record import Digest, Record, Training, in_float64, on_host
from mhglm.tables.response import Response, fractional_counts, read_response, response_name
from mhglm.tables.rows import Omitted, apply_design, group_labels, usable_rows
from mhglm.tables.scope import find_constants, find_functions, with_constants


class Source(Protocol):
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
        family: a name such as "binomial", or an object such as `Binomial(link="probit")`.
        method: a name such as "moments", or an object such as `Refined(reml=True)`.
        weights: prior weights, as a column's name or an array.
        offset: a known part of the linear predictor, likewise.
        progress: whether to count the passes over the data on standard error.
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
) -> contextlib.AbstractContextManager[Source]:
    is_folder = isinstance(table, str | os.PathLike) and table != "-" and os.path.isdir(os.path.expanduser(table))
    if not is_folder and not type(table).__module__.startswith("dask"):
        return contextlib.nullcontext(_InMemory(formula, table, functions, constants, family, given))
    try:
        from mhglm.scale.partitioned import open_partitioned
    except ModuleNotFoundError as error:
        raise InputError(f"A partitioned table needs {error.name}. Install mhglm[dask].") from error
    return open_partitioned(formula, table, functions, constants, family, method, given)


def _estimate(source: Source, family: Family, method: Method) -> tuple[Estimate, list[Effects], Structure]:
    if missing := source.omitted.missing:
        _warn(f"{missing:,} row{'s' * (missing > 1)} with missing values {'were' if missing > 1 else 'was'} left out.")
    covariance = [source.design.random[groups.name].covariance for groups in source.hierarchy]
    while int((found := source.estimate(family, method, covariance))[0].status) == Status.FIXED_UNIDENTIFIED:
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
    return found


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=5)


def checked_response(design: Design, table: Table, family: Family) -> tuple[Response, str | None]:
    """The response, and a warning about it if one is due."""
    response, name = read_response(design, table, family.name), response_name(design.formula)
    if not (accepted := np.asarray(family.accepts(response.y))).all():  # pyright: ignore[reportArgumentType]
        row = accepted.argmin()
        reason = Status.RESPONSE_OUT_OF_RANGE.message.replace("`y`", "That")
        raise InputError(f"`{name}` is {response.y[row]:g} in {table.row(row)}. {reason}")
    return response, fractional_counts(response, name, family.name)


def require_rows(count: int, omitted: Omitted) -> None:
    if not count:
        raise InputError(
            f"The table has no usable rows: {omitted.missing:,} have a missing value in a column of the model, "
            f"and {omitted.weightless:,} have weight zero."
        )


def warn_of_rounded_groups(formula: Formula, table: Table) -> None:
    for name in formula.bare_columns(formula.grouping):
        if has_rounded_ids(table.columns[name]):
            message = (
                f"`{name}` holds floats too large to tell neighbouring ids apart, so groups may have been merged. "
                'Read it as text or as "Int64", or pass the file\'s path.'
            )
            warnings.warn(message, FitWarning, stacklevel=6)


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
        self.design = learn_design(formula, table, functions)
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
        return *fit_grouped(data, family, method, covariance, paths=True), data.structure

    def triangular_factor(self) -> np.ndarray:
        return triangular_factor(self.training.rows.x, self.training.response.weights)

    def drop_fixed(self, columns: list[int]) -> None:
        self.training = replace(self.training, rows=self.training.rows.without_fixed(columns))

    def for_model(self) -> Training:
        return self.training
