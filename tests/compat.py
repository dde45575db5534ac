"""Lets the tests run on the oldest scikit-learn that skrel supports."""

import inspect

import sklearn
from sklearn.utils.estimator_checks import parametrize_with_checks

# Releases without this argument follow pytest's own setting, which .ci/install turns off for them.
_TAKES_STRICT = "xfail_strict" in inspect.signature(parametrize_with_checks).parameters
MAY_PASS = {"xfail_strict": False} if _TAKES_STRICT else {}

BROKEN_CHECKS = {}
if sklearn.__version__.startswith("1.6."):
    BROKEN_CHECKS = {
        "check_positive_only_tag_during_fit": "in 1.6 it subtracts a float from integers in place",
        "check_sample_weight_equivalence_on_dense_data": "in 1.6 it relabels its two y differently",
    }


def broken(check):
    """The expected failure of a check that this release of scikit-learn gets wrong, if it does."""
    return {check: BROKEN_CHECKS[check]} if check in BROKEN_CHECKS else {}
