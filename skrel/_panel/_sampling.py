"""Draws a bounded sample of whole units from a Dask DataFrame."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints, TableLike
from skrel._panel._frames import Table
from skrel._panel._partitions import Partitions
from skrel._panel._schema import Schema

#: Running units keep this share of the rows however many have failed: without any, no weight
#: could stand for them, and lives would look too short.
RUNNING_SHARE = 0.2


@dataclass
class UnitSample:
    """Whole units, sorted by unit and time, under their own index."""

    X: pd.DataFrame
    y: pd.Series | None
    #: By row, how many units of the whole table its unit stands for.
    weights: Floats


def sample_units(
    X: TableLike, y: Any, schema: Schema, max_rows: int, rng: np.random.Generator
) -> UnitSample:
    """At most ``max_rows`` rows, with failed units (those with a label) kept by preference.

    One failed and one running unit are kept however long they are. Each unit's lot is a hash of
    its id, so the sample does not depend on the partitions. ``schema`` only names the columns.
    """
    parts = Partitions(X, schema.unit_col, y=y)
    draw = partial(_draw_lots, schema.unit_col, rng.bytes(8).hex())
    labelled = parts.labelled_tasks
    failed, running = parts.total(parts.map(partial(_shortlist, draw, max_rows), labelled)).strata
    failed = failed.within(max_rows - min(running.n_rows, int(RUNNING_SHARE * max_rows)))
    running = running.within(max_rows - int(failed.lengths.sum()))
    pieces = parts.compute(parts.map(partial(_select, draw, failed, running), labelled))
    pieces = [piece for piece in pieces if len(piece.X)]

    rows = pd.concat([piece.X for piece in pieces])
    order = Schema(schema.owner, schema.unit_col, schema.time_col, ids_only=True).learn(rows).order
    labels = None if y is None else pd.concat([piece.y for piece in pieces]).iloc[order]
    return UnitSample(rows.iloc[order], labels, np.concatenate([p.weights for p in pieces])[order])


@dataclass
class _Stratum:
    """The units with the lowest lots, in order of lot, and the size of the whole."""

    lots: Array
    lengths: Ints
    n_units: int
    n_rows: int

    def within(self, max_rows: int) -> "_Stratum":
        order = np.argsort(self.lots)
        kept = order[: max(np.searchsorted(np.cumsum(self.lengths[order]), max_rows, "right"), 1)]
        return _Stratum(self.lots[kept], self.lengths[kept], self.n_units, self.n_rows)

    def __add__(self, other: "_Stratum") -> "_Stratum":
        lots, lengths = np.append(self.lots, other.lots), np.append(self.lengths, other.lengths)
        return _Stratum(lots, lengths, self.n_units + other.n_units, self.n_rows + other.n_rows)


@dataclass
class _Shortlist:
    """The failed and the running units that may still be drawn. Adding keeps it short."""

    strata: list[_Stratum]
    max_rows: int

    def __post_init__(self) -> None:
        self.strata = [self._shortened(stratum) for stratum in self.strata]

    def __add__(self, other: "_Shortlist") -> "_Shortlist":
        strata = [ours + theirs for ours, theirs in zip(self.strata, other.strata, strict=True)]
        return _Shortlist(strata, self.max_rows)

    def _shortened(self, stratum: _Stratum) -> _Stratum:
        # The first unit that does not fit stays, or shorter ones would move up past it.
        return stratum.within(self.max_rows + int(stratum.lengths.max(initial=0)))


def _draw_lots(unit_col: ColumnKey, key: str, rows: Any, y: Any) -> tuple[Ints, Array, Bools]:
    """Each row's unit, and each unit's lot and whether it failed."""
    codes, units = Table(rows).units(unit_col)
    lots = pd.util.hash_array(np.array([repr(unit) for unit in units], dtype=object), hash_key=key)
    labelled = np.ones(len(codes)) if y is None else y.notna().to_numpy()
    return codes, lots, np.bincount(codes, labelled) > 0


def _shortlist(draw: Any, max_rows: int, part: tuple[Any, Any]) -> _Shortlist:
    codes, lots, failed = draw(*part)
    lengths = np.bincount(codes)
    strata = [
        _Stratum(lots[own], lengths[own], int(own.sum()), int(lengths[own].sum()))
        for own in (failed, ~failed)
    ]
    return _Shortlist(strata, max_rows)


def _select(draw: Any, failed: _Stratum, running: _Stratum, part: tuple[Any, Any]) -> UnitSample:
    (rows, y), (codes, lots, _) = part, draw(*part)
    weights = np.zeros(len(lots))
    for stratum in (failed, running):
        weights[np.isin(lots, stratum.lots)] = stratum.n_units / max(len(stratum.lots), 1)
    kept = np.flatnonzero(weights[codes])
    return UnitSample(rows.iloc[kept], None if y is None else y.iloc[kept], weights[codes[kept]])
