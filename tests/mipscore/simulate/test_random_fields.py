import numpy as np
from scipy.ndimage import gaussian_filter

import mipscore
from support.random_fields import crossed_cirrus


def test_a_perfect_detector_gives_the_true_mosaic_and_a_faulty_one_gives_stripes(tmp_path):
    errors = []
    stripes = []
    for perfect in (True, False):
        field = crossed_cirrus(0, tmp_path / str(perfect), perfect)
        result = mipscore.reduce(field.load(), mipscore.Recipe().set("redundancy.enabled", False))
        truth = field.truth(result)
        assert np.array_equal(np.isfinite(truth), np.isfinite(result.sci))
        error = result.sci - truth
        errors.append(np.nanstd(error) / np.nanstd(truth))
        stripes.append(gaussian_filter(np.nan_to_num(error - np.nanmedian(error)), 5).std())
    assert errors[0] < 0.1 and stripes[1] > 1.5 * stripes[0]
