"""Makes units from work orders, and transforms long tables causally, keeping their ids.

``split_lives`` is in ``_lives``; ``_work_orders`` places the events among the readings for it, and
``_usage`` cleans its counter. Each transformer has a file of its name, and ``_base`` holds what
they share.
"""

from skrel.preprocessing._baseline import BaselineRemover
from skrel.preprocessing._history import HistoryFeatures
from skrel.preprocessing._lives import split_lives
from skrel.preprocessing._regime_scaler import RegimeScaler

__all__ = ["BaselineRemover", "HistoryFeatures", "RegimeScaler", "split_lives"]
