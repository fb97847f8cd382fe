"""Which pixels a GeoTIFF's no-data tag stands for."""

import numpy as np
import pytest

from scalegmrf.imaging.files.picture_planes import find_gaps

pytestmark = pytest.mark.filterwarnings("error")
SINGLE, DOUBLE = np.finfo("f4"), np.finfo("f8")


@pytest.mark.parametrize(
    ("tag", "dtype", "missing", "measured"),
    [
        ("-3.402823e+38", "f4", [SINGLE.min, -3.402823e38], [SINGLE.max, -3e38]),
        ("-3.40282e+38", "f8", [SINGLE.min], [0]),
        ("3.4e38", "f4", [SINGLE.max], [SINGLE.min]),
        ("-1.79769313486232e+308", "f8", [DOUBLE.min], [SINGLE.min]),
        ("-1.79769e+308", "f4", [SINGLE.min], [0]),
        ("9.96921e+36", "f8", [9.969209968386869e36], [1e36]),
        ("1.17549e-38", "f4", [SINGLE.tiny], [0]),
        ("-9999.9", "f4", [-9999.9], [-9999.901]),
        ("nan", "f4", [np.nan], [0]),
        ("-2.14748e+09", "i4", [-(2**31)], [1 - 2**31]),
        ("65534", "u2", [65534], [65535]),
    ],
)
def test_a_rounded_tag_finds_its_pixels_and_no_others(tag, dtype, missing, measured):
    gaps = find_gaps(np.array(missing + measured, dtype), float(tag))
    assert gaps.tolist() == [True] * len(missing) + [False] * len(measured)
