"""Discrete-time hazard regression whose coefficients drift.

``_model`` is the estimator's whole public face, and ``_person_period`` the one public function.
They delegate to four folders:

- ``_input`` reads a table: its times, labels and covariates, and who is at risk in each period.
- ``_fitting`` finds the coefficients' path. Start at ``preparation``, then ``prior`` and
  ``training``; ``drift`` chooses how the coefficients drift, and ``cluster`` serves Dask frames.
- ``_state`` holds that path and answers from it: chances, remaining life, and tables with bands.
- ``_kernels`` has the compiled loops.
"""

from skrel.hazard._model import DynamicHazardClassifier
from skrel.hazard._person_period import make_person_period

__all__ = ["DynamicHazardClassifier", "make_person_period"]
