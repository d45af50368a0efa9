import numpy as np
import pytest

from nsmc_lib.samplers.kernels.clusters import _best_cut


@pytest.mark.filterwarnings("error")
def test_a_constant_coordinate_does_not_hide_the_cut():
    """Rounding in its mean leaves such a coordinate just off zero."""
    is_upper = np.arange(64) >= 20
    modes = np.random.default_rng(0).standard_normal(64) + 30 * is_upper
    centred = np.array([np.full(64, 2.0**-52), modes - modes.mean()])
    np.testing.assert_array_equal(_best_cut(centred, 5), is_upper)
