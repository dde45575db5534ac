"""Stops scikit-learn from comparing one period's chance with the label of a longer row.

Its calibrators, threshold tuner and scorers hand ``X`` to the model and keep ``y`` to themselves.
The call looks like any other prediction and there is no hook, so only the stack tells them apart.
"""

import sys

import numpy as np
from sklearn.model_selection import TunedThresholdClassifierCV

from skrel._core.typing import ColumnKey
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.hazard._input.spells import read_stops, start_positions
from skrel.hazard._input.timeline import Timeline

CALIBRATION, THRESHOLD_TUNING, SCORING = "calibration", "threshold tuning", "scoring"
_TOOL_OF_MODULE = {
    "sklearn.calibration": CALIBRATION,
    TunedThresholdClassifierCV.__module__: THRESHOLD_TUNING,
    "sklearn.metrics": SCORING,
}


def calling_tools() -> list[str]:
    """Those of scikit-learn's tools on the stack that are about to look at ``y``."""
    # A tool's outermost call says what its helpers are doing, so it replaces their entry.
    calls: dict[str, str] = {}
    frame = sys._getframe()
    while frame.f_back:
        frame = frame.f_back
        module = str(frame.f_globals.get("__name__"))
        for name, tool in _TOOL_OF_MODULE.items():
            if module.startswith(name):
                calls.pop(tool, None)  # the outermost tool comes last
                calls[tool] = frame.f_code.co_name
    return [tool for tool, call in calls.items() if not call.startswith(("predict", "decision"))]


def check_rows_suit(
    tools: list[str], panel: Panel, timeline: Timeline, stop_col: ColumnKey
) -> None:
    """Refuses to be calibrated or tuned on rows that outlast a period, and warns a scorer."""
    if not tools or panel.table.find(stop_col) is None:
        return
    stop, is_running = read_stops(panel, timeline, stop_col)
    if not is_running.any() and (stop <= np.floor(start_positions(panel, timeline)) + 1).all():
        return
    message = (
        f"scikit-learn's {tools[-1]} is wrong on start-stop rows: y says whether a row ever ends "
        "in the event, but the model predicts one period. Convert the table with "
        "skrel.hazard.make_person_period, and use a model without stop_col on that."
    )
    if tools[-1] != SCORING:
        raise ValueError(message)
    warn(f"{message} Or leave scoring=None: the model's own score takes start-stop rows.")
