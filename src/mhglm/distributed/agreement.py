"""Agree on one design and one set of groups for all the partitions of a table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from mhglm.distributed.reader import Reader, example_rows, few_rows, joined_tables, reduce_partitions
from mhglm.distributed.states import learn_states
from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.formula import limits
from mhglm.formula.cells import rows_of_cells, telling_rows
from mhglm.formula.covariates import Covariate, merged, survey, typical_values
from mhglm.formula.design import Design, learn_design
from mhglm.formula.nesting import Groups, nest
from mhglm.formula.overlap import without_held_terms
from mhglm.formula.response import with_response_in_order
from mhglm.formula.rows import Omitted, group_labels, require_rows, warn_of_rounded_groups
from mhglm.formula.transforms.factors import predictor_factor
from mhglm.io.table import Table, concatenate


class _Scan(NamedTuple):
    examples: Table | None  # rows that show every level of every factor, and the cells of the fixed part
    groups: Table | None  # rows that show every group, and which factors are not nested
    size: int
    omitted: Omitted
    covariates: dict[str, Covariate]


def _rows_of_groups(reader: Reader, table: Table) -> Table:
    """The first row of each factor's groups; and for each two factors, any one row that shows them not to be nested."""
    formula, evaluator = reader.formula, reader.evaluator(table)
    codes = pd.DataFrame({key: evaluator.factor(formula.variables[key]).codes for key in formula.grouping})
    own = Table({name: table.columns[name] for name in formula.columns(formula.grouping)}, table.size)
    factors = [codes.groupby(list(term.factor), sort=False).ngroup().to_numpy() for term in formula.random]
    return few_rows(own, telling_rows(factors))


def _examples(reader: Reader, table: Table) -> Table:
    formula, evaluator = reader.formula, reader.evaluator(table)
    nodes = [formula.variables[key] for key in (*formula.predictors, *formula.response)]
    examples = example_rows(reader, table, nodes, limits.MOST_FIXED_COLUMNS + 2)  # enough to be refused
    found = {key: predictor_factor(evaluator.value(formula.variables[key])) for key in formula.fixed_variables}
    factors = {key: own for key, own in found.items() if own and len(own.levels) <= limits.MOST_FIXED_COLUMNS + 1}
    rows = rows_of_cells(formula, table, factors, reader.states)
    return concatenate([examples, few_rows(table, rows)]) if len(rows) else examples


def _scan(reader: Reader, family: Family, partition: Table) -> _Scan:
    table, omitted = reader.table(partition)
    if not table.size:
        return _Scan(None, None, 0, omitted, {})
    covariates = survey(reader.formula, reader.evaluator(table), family)
    return _Scan(_examples(reader, table), _rows_of_groups(reader, table), table.size, omitted, covariates)


def _merge_scans(reader: Reader, scans: list[_Scan]) -> _Scan:
    examples, groups = joined_tables([scan.examples for scan in scans]), joined_tables([scan.groups for scan in scans])
    return _Scan(
        examples and _examples(reader, examples),
        groups and _rows_of_groups(reader, groups),
        sum(scan.size for scan in scans),
        Omitted(sum(scan.omitted.missing for scan in scans), sum(scan.omitted.weightless for scan in scans)),
        merged([scan.covariates for scan in scans]),
    )


def agree(
    reader: Reader, partitions: Sequence[Any], family: str | Family
) -> tuple[Reader, Design, tuple[Groups, ...], Omitted, int]:
    """The reader with its transforms fitted, the design, the groups, the rows left out and the number used."""
    formula, states = reader.formula, learn_states(reader, partitions)
    reader, family = replace(reader, states=states), as_family(family)
    scan: _Scan = reduce_partitions(partitions, partial(_scan, reader, family), partial(_merge_scans, reader))
    require_rows(scan.size, scan.omitted)
    assert scan.examples is not None and scan.groups is not None
    warn_of_rounded_groups(formula, scan.groups)
    learned = {key: state for key, state in states.items() if state != {"found": True}}
    design = without_held_terms(learn_design(formula, scan.examples, reader.functions, learned), stacklevel=7)
    design = with_response_in_order(design, scan.examples, family.name)
    design = replace(design, covariates=typical_values(scan.covariates))
    return reader, design, nest(design, group_labels(design, scan.groups))[0], scan.omitted, scan.size
