"""The one check on covariates that both estimators make."""

from typing import Any

import numpy as np

from skrel._core.typing import Floats
from skrel._panel import Panel


def require_complete(panel: Panel, values: Floats, names: list[Any]) -> Floats:
    """Sorted columns, if they have no missing cell."""
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise ValueError(
            f"Column {names[column]!r} holds NaN for {panel.describe(row)}. Covariates cannot be "
            "missing: impute them, or drop the row."
        )
    return values
