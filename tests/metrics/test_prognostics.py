import numpy as np
import pytest

from skrel.metrics import alpha_lambda_accuracy, prognostic_horizon, relative_accuracy

# Unit a enters its band of 20 at once, leaves it, and is back from 50 on. Unit b ends outside
# its band of 8. Unit c is still running.
ROWS = np.random.default_rng(0).permutation(10)
UNITS = np.array(list("aaaaabbbcc"))[ROWS]
TRUTH = np.array([100, 75, 50, 25, 0, 40, 20, 10, np.nan, np.nan])[ROWS]
LIFE = np.array([90, 100, 60, 20, 3, 40, 10, 19, 5, 5])[ROWS]


def test_values_worked_out_by_hand():
    assert relative_accuracy(TRUTH, LIFE, units=UNITS) == pytest.approx((0.8 + 0.5) / 2)
    assert relative_accuracy(TRUTH, LIFE, units=UNITS, at=1) == pytest.approx((0.8 + 0.1) / 2)
    assert alpha_lambda_accuracy(TRUTH, LIFE, units=UNITS) == 0.5
    assert alpha_lambda_accuracy(TRUTH, LIFE, units=UNITS, alpha=0.19) == 0
    assert alpha_lambda_accuracy(TRUTH, LIFE, units=UNITS, at=0) == 1
    assert prognostic_horizon(TRUTH, LIFE, units=UNITS) == (50 + 0) / 2
    assert prognostic_horizon(TRUTH, LIFE, units=UNITS, alpha=0.25) == (100 + 40) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: relative_accuracy([0], [1]), "No row comes before a failure"),
        (lambda: relative_accuracy([1], [1], at=2), "at must be"),
        (lambda: prognostic_horizon([np.nan], [1]), "remaining life on some row"),
        (lambda: alpha_lambda_accuracy([2, 1], [2, 1], units=[1]), "units must have shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
