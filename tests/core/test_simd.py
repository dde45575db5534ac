import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel._core import simd


@pytest.mark.usefixtures("each_simd_path")
def test_exp_and_log_are_accurate_to_rounding():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-699, 700, 9999), 10.0 ** rng.uniform(-300, 1, 9999)])
    exp, log = simd.exp_and_log(x)
    assert_allclose(exp, np.exp(x), rtol=1e-15)
    assert_allclose(log, np.log(np.abs(x)), rtol=1e-15)
    assert_array_equal(simd.exp_and_log(np.array([0, -1e300, -np.inf]))[0], [1, 0, 0])
    assert_array_equal(simd.exp_and_log(np.array([0.0, 1.0]))[1], [-np.inf, 0])


def test_an_unknown_path_is_refused():
    with pytest.raises(ValueError, match="SKREL_SIMD must be one of"):
        simd.use("neon")
