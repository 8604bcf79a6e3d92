import numpy as np
from numpy.testing import assert_allclose

from sm_excess.prediction.drawing import curves_over_time
from sm_excess.prediction.estimates import POSITIVE, Caption, Estimates


def test_a_small_ratio_keeps_its_log_scale_band():
    ratios = np.array([[0.01], [1.0], [50.0]])
    estimates = Estimates(ratios, ratios, POSITIVE, None, np.arange(3.0), Caption(null=1))
    (curve,) = curves_over_time(estimates, 0.05, [{}])
    assert_allclose([curve.lower, curve.upper], np.exp([[-1.959964], [1.959964]]) * ratios.T)
