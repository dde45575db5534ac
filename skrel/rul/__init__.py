"""Remaining useful life from sensor histories.

``_regressor`` is the public face. A fit goes through ``_training_table``, ``_reader``, ``_labels``
and ``_thresholds``, ``_running`` (the lives of units that have not failed) and ``_fleet``, as
``_training`` directs; then each of ``_estimates`` is cross-fitted, and ``_blend`` weighs them and
calibrates a ``_life_law``. A prediction, batch or streamed, is ``_predictor``: through
``_tracking`` it checks the ``_feeds``, runs the blend and gives an ``_assessment``, which
``_views`` hands to other packages. ``_features`` and ``_indices`` are the two descriptions of a
history that estimates learn from.
"""

from skrel.rul._network import AveragedNetwork
from skrel.rul._regressor import RULRegressor

__all__ = ["AveragedNetwork", "RULRegressor"]
