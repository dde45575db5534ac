"""From a distribution of life to a decision: what to replace, and how many will fail.

The three public names are in ``_policy``, ``_forecast`` and ``_backtest``. Behind them:

- ``_fitting`` fits any model of life, and predicts units that it has not seen;
- ``_fleet`` asks a fitted one about each unit's latest row;
- ``_replay`` plays decisions over past histories, and ``_costs`` prices the outcome;
- ``_threshold`` learns the risk at which to replace;
- ``_cutoffs`` places a backtest's dates on each unit's clock;
- ``_counts`` gives the law of a count of failures, and ``_renewals`` adds those of new units.
"""

from skrel.maintenance._backtest import backtest
from skrel.maintenance._forecast import forecast_failures
from skrel.maintenance._policy import ReplacementPolicy

__all__ = ["ReplacementPolicy", "backtest", "forecast_failures"]
