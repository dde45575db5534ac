"""Lets the tests run on every scikit-learn that skrel supports."""

import sklearn

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
IS_OLDEST = VERSION == (1, 6)
#: Whether the check of negative input gives fractions to an estimator that takes labels.
CHECKS_FRACTIONS = VERSION >= (1, 10)
BROKEN_CHECKS = {}
if IS_OLDEST:
    BROKEN_CHECKS = {
        "check_positive_only_tag_during_fit": "in 1.6 it subtracts a float from integers in place",
        "check_sample_weight_equivalence_on_dense_data": "in 1.6 it relabels its two y differently",
    }


def broken(check):
    """The expected failure of a check that this release of scikit-learn gets wrong, if it does."""
    return {check: BROKEN_CHECKS[check]} if check in BROKEN_CHECKS else {}
