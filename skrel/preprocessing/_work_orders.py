"""Reads a log of work orders, and places each among its asset's readings."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import DAY, Panel, Table, spelling


@dataclass
class AssetEvents:
    """The events of the assets that have readings, sorted by asset and time, one per time."""

    #: Rows of the events' table.
    rows: Ints
    #: Indices into the panel's units.
    assets: Ints
    failed: Bools
    stamps: Floats
    #: The first of the panel's sorted rows that comes after each event.
    cuts: Ints
    #: By sorted row of the panel, whether it may have been taken before an event or after it.
    unplaced: Bools

    @classmethod
    def read(
        cls,
        events: Table,
        panel: Panel,
        columns: dict[str, ColumnKey],
        as_of: Floats | None,
    ) -> "AssetEvents":
        """``columns`` maps the parameters for the asset, the time and the failure to their keys."""
        unplaced = np.zeros(len(panel.order), dtype=bool)
        if not events.n_rows:
            none = np.empty(0, dtype=np.intp)
            return cls(none, none, none.astype(bool), np.empty((0, 2)), none, unplaced)
        asset_at, time_at, failed_at = (events.locate(key, name) for name, key in columns.items())
        assets, failed = _match_assets(events, asset_at, panel.units), events.flags(failed_at)
        stamps, dates_only = _read_times(events, time_at, panel)
        known = assets >= 0
        if as_of is not None:
            known &= stamps[:, int(dates_only)] <= as_of[int(dates_only)]

        # A failure comes first among the events at its time, and stands for them all.
        rows = np.lexsort((~failed, stamps[:, 0], assets))
        rows = rows[known[rows]]
        rows = rows[np.unique(_keys(assets[rows], stamps[rows, 0]), return_index=True)[1]]
        assets, stamps = assets[rows], stamps[rows]
        if dates_only:
            stamps, cuts = _place_dates(panel, assets, stamps, unplaced)
        else:
            taken = _keys(panel.codes, panel.stamps[:, 0])
            cuts = np.searchsorted(taken, _keys(assets, stamps[:, 0]), side="right")
        return cls(rows, assets, failed[rows], stamps, cuts, unplaced)


def _keys(assets: Ints, times: Floats) -> Array:
    """Complex numbers sort by their real part, and then by their imaginary one."""
    return assets + 1j * times


def _match_assets(events: Table, position: int, assets: Array) -> Ints:
    """Each event's index among the readings' assets, or -1."""
    codes, labels = events.ids(position)
    exact = {asset: index for index, asset in enumerate(assets)}
    loose: dict[str, int] = {}
    for asset, index in exact.items():
        loose[_loosely(asset)] = -1 if _loosely(asset) in loose else index
    found = np.array([exact.get(label, loose.get(_loosely(label), -1)) for label in labels])
    for label, index in zip(labels, found, strict=True):
        if index >= 0 and str(label) != str(assets[index]):
            warn(
                f"Asset {label!r} of the events is taken to be {assets[index]!r} of the readings. "
                "Spell the ids alike in both tables."
            )
            break
    if (found < 0).any():
        warn(
            f"{(found < 0).sum()} of the {len(found)} assets in the events have no readings, such "
            f"as {labels[found.argmin()]!r}, so their events are not used. The readings' ids look "
            f"like {assets[0]!r}. Correct the ids, or leave those events out."
        )
    return found[codes]


def _loosely(label: Hashable) -> str:
    """A spreadsheet turns the id '007' into the number 7."""
    text = spelling(label)
    return text.lstrip("0") if text.isdigit() else text


def _read_times(events: Table, position: int, panel: Panel) -> tuple[Floats, bool]:
    """The stamps, and whether they are dates without a time of day."""
    times, kind = events.times(position), panel.clock.kind
    missing = ~np.isfinite(times.stamps[:, 0])
    if missing.any():
        raise ValueError(
            f"Column {events.name(position)!r} of the events has no time at row "
            f"{missing.argmax()}. Fill it in, or leave the order out if the work is not yet done."
        )
    if "datetime" in times.kind and "datetime" in kind and not (times.stamps[:, 1] % DAY).any():
        return times.stamps[:, [1, 1]], True
    if times.kind != kind:
        zones = "datetime" in times.kind and "datetime" in kind
        raise ValueError(
            f"Column {events.name(position)!r} of the events is of type {times.kind}, but that of "
            f"the readings is of type {kind}. "
            + ("Give both a time zone, with tz_localize." if zones else "Convert one of them.")
        )
    events.zone = panel.table.zone
    return events.times(position).stamps, False


def _place_dates(
    panel: Panel, assets: Ints, midnights: Floats, unplaced: Bools
) -> tuple[Floats, Ints]:
    """Stamps and cuts for events that have only a date. Each follows that day's first reading,
    and the day's other readings are marked in ``unplaced``."""
    days, dates = np.floor(panel.stamps[:, 1] / DAY), midnights[:, 1] / DAY
    taken, wanted = _keys(panel.codes, days), _keys(assets, dates)
    opens, closes = (np.searchsorted(taken, wanted, side) for side in ("left", "right"))
    cuts = np.minimum(opens + 1, closes)
    for event in np.flatnonzero(cuts < closes):
        unplaced[cuts[event] : closes[event]] = True
    if unplaced.any():
        warn(
            f"The events have dates but no time of day, so {unplaced.sum():,} readings on their "
            "days may belong to either life. Only the first reading of such a day is kept. Give "
            "the events their times of day to keep them all."
        )
    # At the hour of the nearest reading, so that daily rows count down in whole days.
    nearest = np.maximum(cuts - 1, panel.offsets[assets])
    return panel.stamps[nearest] + DAY * (dates - days[nearest])[:, None], cuts
