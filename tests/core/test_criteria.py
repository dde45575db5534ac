import numpy as np
import pytest
from statsmodels.tools import eval_measures

from skrel._core.criteria import aic, bic


def test_criteria_match_statsmodels():
    assert aic(np.float64(-12.5), 3) == eval_measures.aic(-12.5, 40, 3)
    assert bic(np.float64(-12.5), 3, 40) == pytest.approx(eval_measures.bic(-12.5, 40, 3))


def test_bic_of_no_data_is_refused():
    with pytest.raises(ValueError, match="at least one observation"):
        bic(0.0, 3, 0)
