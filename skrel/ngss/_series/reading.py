"""Turns a table and its y into rows, with the checks that each family needs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_floats, check_number
from skrel._core.typing import Floats
from skrel._panel import Panel, Schema, as_keys, read_target
from skrel.ngss._level.covariates import require_complete
from skrel.ngss._level.families import FAMILIES, ObservationFamily, ParameterLayout
from skrel.ngss._series.rows import SeriesRows


def check_location(
    family: ObservationFamily, location: Any, reserved: dict[str, Any]
) -> float | None:
    """The fixed part of the location, or None if it is one estimated number."""
    estimated = isinstance(location, str) and location == "estimate"
    centre = None if estimated else check_number(location, "location, unless 'estimate',")
    regressed = bool(as_keys(reserved["location_cols"]))
    if family.kind != "symmetric" and (centre != 0 or regressed):
        symmetric = [name for name, other in FAMILIES.items() if other.kind == "symmetric"]
        raise ValueError(
            f"The {family.name} family has no location. Leave location and location_cols unset, "
            f"or use one of {symmetric}."
        )
    if family.kind != "count" and reserved["exposure_col"] is not None:
        raise ValueError("exposure_col is for counts. Unset it, or use family='poisson'.")
    return centre


def make_layout(family: ObservationFamily, centre: float | None, schema: Schema) -> ParameterLayout:
    regressed = [f"location[{key}]" for key in as_keys(schema.reserved["location_cols"])]
    return ParameterLayout(family, ["mu"] * (centre is None) + regressed, schema.feature_names)


def read_known(
    family: ObservationFamily,
    centre: float | None,
    schema: Schema,
    family_params: dict[str, float],
    location_coef: ArrayLike,
    coef: ArrayLike,
) -> tuple[ParameterLayout, Floats]:
    """The layout of a model given by its parameters, and all of them but the discount."""
    slopes = check_floats(coef, "coef").ravel()
    schema.features = list(range(len(slopes)))
    layout = make_layout(family, centre, schema)
    wanted = [*family.shapes, *["mu"] * (centre is None)]
    if set(family_params) != set(wanted):
        raise ValueError(f"family_params must have the keys {wanted}; got {list(family_params)}.")
    own = [check_number(family_params[s], s, *family.limits(s)) for s in family.shapes]
    own += [check_number(family_params["mu"], "mu")] if centre is None else []
    regressed = len(layout.location_names) - (centre is None)
    return layout, np.r_[own, check_floats(location_coef, "location_coef", (regressed,)), slopes]


def read_rows(schema: Schema, panel: Panel, y: Floats | None, centre: float | None) -> SeriesRows:
    """``y`` is sorted already, and None where it is unknown."""
    n = len(panel.order)

    def columns(parameter: str) -> Floats:
        keys = as_keys(schema.reserved[parameter])
        if not keys:
            return np.empty((n, 0))
        cells = panel.table.numbers([panel.table.locate(key, parameter) for key in keys])
        return require_complete(panel, cells[panel.order], keys)

    Z, log_exposure = columns("location_cols"), np.zeros(n)
    if centre is None:
        Z = np.column_stack([np.ones(n), Z])
    if schema.reserved["exposure_col"] is not None:
        exposure = columns("exposure_col")[:, 0]
        rule = f"Column {schema.reserved['exposure_col']!r} must hold positive exposures"
        _refuse(panel, exposure, exposure <= 0, rule, "Drop rows without exposure.")
        log_exposure = np.log(exposure)
    if schema.reserved["gap_col"] is not None:
        gaps = columns("gap_col")[:, 0]
        rule = f"Column {schema.reserved['gap_col']!r} must hold gaps of 0 or more"
        _refuse(panel, gaps, gaps < 0, rule, "Sort the rows, and keep the column from scalers.")
    else:
        gaps = np.ones(n) if panel.time_position is None else panel.gaps()
    X = require_complete(panel, panel.values, schema.feature_names)
    y = np.full(n, np.nan) if y is None else y
    return SeriesRows(y, X, Z, centre or 0.0, log_exposure, gaps, panel.offsets)


def read_response(y: ArrayLike | None, panel: Panel, family: ObservationFamily) -> Floats:
    """``y`` in the panel's order, if it lies in the family's support."""
    if y is None:
        raise ValueError("NGSSRegressor requires y to be passed, but the target y is None.")
    values = read_target(y, len(panel.order))[panel.order]
    if family.kind == "count":
        remedy = "Mark a missing count as NaN, or use family='normal' for signed values."
        rule = f"The {family.name} family needs y of 0 or more"
        _refuse(panel, values, values < 0, rule, remedy)
        _refuse(panel, values, values > 1e100, "Counts must be at most 1e100", "Rescale y.")
    elif family.kind == "positive":
        remedy = "Mark it as missing with NaN, or replace a 0 by half the resolution of y."
        _refuse(panel, values, values <= 0, f"The {family.name} family needs y above 0", remedy)
    return values


def check_fittable(rows: SeriesRows, family: ObservationFamily) -> None:
    seen = rows.y[~np.isnan(rows.y)]
    if len(seen) < 2:
        raise ValueError(
            f"Fitting needs at least 2 rows whose y is not NaN; got {len(seen)} sample(s)."
        )
    if family.kind == "count" and not seen.any():
        raise ValueError(
            "All counts in y are zero, so the likelihood has no maximum. Add rows or units with "
            "events, or give the parameters to NGSSRegressor.from_params."
        )
    if family.kind == "symmetric" and not rows.Z.shape[1] and (seen == rows.centre).all():
        raise ValueError("Every y equals the location, so there is no variance to model. Check y.")


def _refuse(panel: Panel, values: Floats, wrong: Any, rule: str, remedy: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(f"{rule}, but has {values[row]:g} for {panel.describe(row)}. {remedy}")
