"""The rows of a Dask frame as the source of a fit: shuffled once by their top tiled level, and tiled on the workers."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.config
import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import pandas as pd
from distributed import Client

from mhglm.data.arguments import Arguments, Source
from mhglm.data.crossing import crossing_of
from mhglm.data.grouping import arrange
from mhglm.data.products import combine_columns
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard
from mhglm.distributed.agreement import agree
from mhglm.distributed.partitions import partitions_of
from mhglm.distributed.reader import Reader
from mhglm.distributed.stored import Stored, map_stacks
from mhglm.distributed.workers import Workers, some_client
from mhglm.errors import FitWarning, InputError
from mhglm.families.base import Family
from mhglm.families.custom import keeping_its_class
from mhglm.families.ordinal import MOST_CATEGORIES
from mhglm.families.weights import counts_rows, is_binary
from mhglm.formula.collinearity import triangular_factor
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, find_groups, is_crossed
from mhglm.formula.parsing import Formula
from mhglm.formula.response import ORDINAL, Response, checked_response, fractional_counts, response_name
from mhglm.formula.rows import apply_design, group_labels
from mhglm.formula.scope import with_constants
from mhglm.inference import fingerprint
from mhglm.io.names import Wanted
from mhglm.io.table import Table
from mhglm.lmm.solver import Effects
from mhglm.methods.base import Method, Specification, specify
from mhglm.methods.estimate import Estimate
from mhglm.methods.report import run
from mhglm.methods.sensitivity import MANY_GROUPS, Adjustment, adjustment_of, by_degrees
from mhglm.model.diagnostics import bessel, random_moments
from mhglm.model.record import Digest, Record, in_float64
from mhglm.model.refitting import covariance_of, maximum_of
from mhglm.runtime import compilation
from mhglm.runtime.tracing import Static

_PARTITION_VALUES = 6_000_000  # after the shuffle


@contextlib.contextmanager
def open_partitioned(
    formula: Formula,
    table: Any,
    functions: dict[str, Callable[..., Any]],
    constants: dict[str, Any],
    family: Family,
    method: Method,
    given: dict[str, Any],
) -> Iterator["_Partitioned"]:
    if method.needs_one_program:
        raise InputError(f'The method "{method.name}" needs the whole table in memory. Use "refined" or "moments".')
    if not all(isinstance(value, str) for value in given.values()):
        raise InputError("For a partitioned table, `weights` and `offset` must be the names of columns.")
    names = list(dict.fromkeys([*formula.columns(formula.used), *given.values()]))
    partitions, found = partitions_of(table, Wanted(names, formula.label_columns(), constants.keys() - given.values()))
    formula = with_constants(formula, {name: value for name, value in constants.items() if name not in found})
    with keeping_its_class(family), some_client() as (client, folder):
        yield _Partitioned(client, folder, partitions, Reader(formula, functions, given, {}), family)


def _key(column: Any) -> str:
    """Columns that are the same product are stored once, under this name."""
    return repr(sorted(column.parts))


@dataclass(frozen=True)
class _Encoder:
    """From a partition of the user's table to numbers and group codes."""

    reader: Reader
    design: Design
    family: Family

    @property
    def empty(self) -> pd.DataFrame:
        design, formula = self.design, self.design.formula
        columns = [*design.fixed, *(column for part in design.random.values() for column in part.columns)]
        names = [*(_key(column) for column in columns if column.parts), "y"]
        names += ["weights"] * ("weights" in self.reader.arguments or len(formula.response) == 2)
        names += ["offset"] * ("offset" in self.reader.arguments or bool(formula.offsets))
        codes = {f"level {k}": np.empty(0, np.int32) for k in range(len(design.random))}
        return pd.DataFrame(dict.fromkeys(names, np.empty(0)) | codes)

    def __call__(self, partition: Table, hierarchy: tuple[Groups, ...]) -> pd.DataFrame:
        design, (table, _) = self.design, self.reader.table(partition)
        if not table.size:
            return self.empty
        rows, (response, _) = apply_design(design, table), checked_response(design, table, self.family)
        values: dict[str, Any] = {"y": response.y, "weights": response.weights, "offset": rows.offset}
        values |= dict(zip(map(_key, design.fixed), rows.x.T, strict=True))
        for name, part in design.random.items():
            values |= dict(zip(map(_key, part.columns), rows.z_columns(name), strict=True))
        for k, codes in enumerate(find_groups(design, hierarchy, group_labels(design, table)).values()):
            if codes.min() < 0:
                raise InputError("The table changed while it was read. Persist it, or write it to files first.")
            values[f"level {k}"] = codes.astype(np.int32)
        return pd.DataFrame({name: values[name] for name in self.empty.columns})


def _column(frame: pd.DataFrame, name: str) -> Any:
    """The intercept is not stored."""
    return frame[name].to_numpy() if name in frame else np.ones(len(frame)) if name == "[]" else None


def _describe(design: Design, factors: list[str], family: str, frame: pd.DataFrame) -> dict[str, Any]:
    y, weights = _column(frame, "y"), _column(frame, "weights")
    every = np.ones(len(y)) if weights is None else weights
    z = [[_column(frame, _key(column)) for column in design.random[name].columns] for name in factors]
    fixed = {column.name: _column(frame, _key(column)) for column in design.fixed}
    codes = {name: _column(frame, f"level {k}") for k, name in enumerate(factors)}
    return {
        "caution": fractional_counts(Response(y, weights), response_name(design.formula), family),
        "responses": np.unique(y)[: MOST_CATEGORIES + 1] if family == ORDINAL else None,  # enough to be refused
        "sums": np.array([every.sum(), y @ every, np.sum(1 / every)]),
        "is_binary": is_binary(y),
        "moments": [[random_moments(own, counts) for counts in (None, weights)] for own in z],
        "fingerprint": fingerprint.fingerprint(y, weights, fixed, codes),
    }


@dataclass(frozen=True)
class _Tiler:
    """From a shuffled partition to its shards, with what `_describe` says of it as their result."""

    stored: list[str]
    structure: Structure
    sizes: list[int]
    describe: Callable[[pd.DataFrame], dict[str, Any]]
    folder: str | None

    def __call__(self, frame: pd.DataFrame) -> Stored:
        return Stored(self.stacks(frame) if len(frame) else [], self.describe(frame), self.folder)

    def stacks(self, frame: pd.DataFrame) -> list[Shard]:
        """The tiled levels get codes of the partition's own while they are laid out. The others keep theirs."""
        groups, labels = [_column(frame, f"level {k}") for k in range(len(self.sizes))], []
        sizes = list(self.sizes)
        for k in self.structure.tiled:
            groups[k], own = pd.factorize(groups[k], sort=True)
            sizes[k] = len(own)
            labels.append(own)
        y, weights, offset = (_column(frame, name) for name in ("y", "weights", "offset"))
        sources: list[Source] = [(_column(frame, key), None) for key in self.stored]
        with in_float64():
            data = arrange(
                Arguments.of(sources, y, weights, offset, groups, tuple(sizes), self.structure, np.dtype(float))
            )
        shared = [np.append(own, np.intp(-1)).astype(np.int32) for own in labels]

        def with_shared_codes(stack: Shard) -> Shard:
            codes = tuple(known[np.asarray(own)] for known, own in zip(shared, stack.tree.codes, strict=True))
            return stack._replace(tree=stack.tree._replace(codes=codes))

        return list(map(with_shared_codes, data.stacks))


def _factor_of(columns: list[int], shards: Stored) -> np.ndarray:
    """Padding is zero, so it adds nothing."""
    factors = [np.zeros((1, len(columns)))]
    for stack in shards:
        rows = np.moveaxis(stack.columns[:, columns], 1, -1).reshape(-1, len(columns))
        factors.append(triangular_factor(rows, None if stack.weights is None else stack.weights.ravel()))
    return triangular_factor(np.vstack(factors))


def _with_columns(columns: list[int], shards: Stored) -> Stored:
    return map_stacks(lambda stacks: (stacks[0]._replace(columns=stacks[0].columns[:, columns]), None), [shards])


def _fixed_square(shard: Shard, coefficients: Any, centre: Any, is_counted: Static) -> tuple[None, Any]:
    counts = shard.weights if is_counted.value and shard.weights is not None else 1
    squares = (combine_columns(coefficients[None], shard.columns)[0] - centre) ** 2
    return None, jnp.sum(counts * squares, where=shard.live)


class _Partitioned:
    def __init__(self, client: Client, folder: str | None, partitions: list, reader: Reader, family: Family) -> None:
        reader, self.design, self.hierarchy, self.omitted, self.size = agree(reader, partitions, family)
        encode = _Encoder(reader, self.design, family)
        self.sizes, self.weighted = [len(groups) for groups in self.hierarchy], "weights" in encode.empty
        self.levels = [list(map(_key, self.design.random[groups.name].columns)) for groups in self.hierarchy]
        self.stored, structure = self._columns()
        delayed: Any = dask.delayed  # pyright: ignore[reportPrivateImportUsage]
        hierarchy, task = delayed(self.hierarchy, traverse=False), delayed(encode.__call__, pure=False)
        encoded = dd.from_delayed([task(part, hierarchy) for part in partitions], meta=encode.empty, verify_meta=False)
        threads = sum(client.nthreads().values())  # pyright: ignore[reportAttributeAccessIssue]
        top = structure.tiled[0]
        count = max(-(-self.size * (encode.empty.shape[1] + 1) // _PARTITION_VALUES), min(threads, self.sizes[top]))
        how = dask.config.get("dataframe.shuffle.method", None) or "p2p"  # Dask chooses it only for a default client.
        shuffled = encoded.shuffle(f"level {top}", ignore_index=True, npartitions=count, shuffle_method=how)
        describe = functools.partial(_describe, self.design, [groups.name for groups in self.hierarchy], family.name)
        tile = delayed(_Tiler(self.stored, structure, self.sizes, describe, folder).__call__, pure=False)
        # The labels are in the graph on purpose: scattered data would be lost with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            self.engine = Workers(client, client.compute(list(map(tile, shuffled.to_delayed()))))  # pyright: ignore[reportArgumentType]
        self.facts = self.engine.results(self.engine.shards)
        if cautions := [facts["caution"] for facts in self.facts if facts["caution"]]:
            warnings.warn(cautions[0], FitWarning, stacklevel=6)

    def _columns(self) -> tuple[list[str], Structure]:
        """The columns that the design needs stored, and its terms' positions among them."""
        fixed = list(map(_key, self.design.estimated))
        stored = list(dict.fromkeys([*(key for keys in self.levels for key in keys), *fixed]))
        random = tuple(tuple(map(stored.index, keys)) for keys in self.levels)
        crossing = crossing_of(list(map(len, random)), self.sizes, self.size) if is_crossed(self.hierarchy) else None
        structure = Structure(tuple(map(stored.index, fixed)), random, True, self.weighted, crossing=crossing)
        return stored, structure.with_rows(self.size, self.sizes)

    def _specification(self, family: Family, method: Method) -> Specification:
        covariance, start = covariance_of(self.design, self.hierarchy), self.design.formula.start
        sizes: Any = {"rows": self.size, "groups": max(self.sizes, default=0)}
        return specify(self._columns()[1], family, method, covariance, paths=True, start=start, **sizes)

    def responses(self) -> np.ndarray:
        return np.concatenate([facts["responses"] for facts in self.facts])

    def estimate(self, family: Family, method: Method) -> tuple[Estimate, list[Effects], Structure]:
        specification = self._specification(family, method)
        with compilation.outside_any_trace():
            return *run(self.engine, specification, np.int32(0), np.dtype(float), self.sizes), specification.structure

    def triangular_factor(self) -> np.ndarray:
        factors = self.engine.submit(functools.partial(_factor_of, list(self._columns()[1].fixed)), self.engine.shards)
        return triangular_factor(np.vstack([factor.result() for factor in factors]))

    def drop_fixed(self, columns: list[int]) -> None:
        """The design already says which they are."""
        before, (self.stored, _) = self.stored, self._columns()
        kept = functools.partial(_with_columns, list(map(before.index, self.stored)))
        self.engine.shards = self.engine.submit(kept, self.engine.shards)

    def for_model(self, record: Record) -> Digest:
        """The rows will be gone, so all that needs them is computed now."""
        estimate = record.estimate
        is_counted = counts_rows(estimate.family, all(facts["is_binary"] for facts in self.facts))
        weight, total, inverse = np.sum([facts["sums"] for facts in self.facts], axis=0).tolist()
        size, moments = weight if is_counted else self.size, zip(*(own["moments"] for own in self.facts), strict=True)
        sums = fingerprint.add_up([facts["fingerprint"] for facts in self.facts])
        sums = sums._replace(fixed={column.name: sums.fixed[column.name] for column in self.design.estimated})
        means = [(np.sum(parts, axis=0)[int(is_counted)] / size).tolist() for parts in moments]
        specification = self._specification(estimate.family, estimate.method)
        structure = specification.structure
        coefficients = np.zeros(structure.width)
        coefficients[list(structure.fixed)] = estimate.fixed
        centre = np.dot([own[-1 if is_counted else 1] for own in sums.fixed.values()], estimate.fixed) / size
        with compilation.outside_any_trace():
            _, square = self.engine.map(_fixed_square, [self.engine.shards], coefficients, centre, Static(is_counted))
            adjustment = self._adjustment(record, specification)
        digest = Digest(total / weight, means, None, sums, float(square) / size * bessel(size, self.size))
        if is_counted:
            digest = replace(digest, counted_rows=weight)
        elif not estimate.family.weights_count_rows:
            digest = replace(digest, inverse_weight=inverse / size)
        if record.reml_by_default:
            by_ml, *_ = self.estimate(estimate.family, replace(estimate.method, reml=False))
            digest = replace(digest, maximum=maximum_of(by_ml))
        return digest.with_adjustment(adjustment)

    def _adjustment(self, record: Record, specification: Specification) -> Adjustment | None:
        """It takes another pass over the rows of a family other than the Gaussian, which many groups do not repay."""
        estimate = record.estimate
        if not len(estimate.fixed) or (not estimate.family.is_linear and record.fewest_groups > MANY_GROUPS):
            return by_degrees(estimate.fixed_cov, record.fewest_groups)
        return adjustment_of(self.engine, specification, estimate, np.int32(0))
