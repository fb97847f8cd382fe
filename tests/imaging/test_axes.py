import pytest

from scalegmrf.imaging.axes import ImageAxes


@pytest.mark.parametrize(
    ("shape", "names", "channel_axis", "expected"),
    [
        ((9, 8), None, "auto", ImageAxes(0, 1)),
        ((9, 8, 3), None, "auto", ImageAxes(0, 1, 2, True)),
        ((90, 80, 6), None, "auto", ImageAxes(0, 1, 2)),
        ((90, 80, 70), None, "auto", ImageAxes(1, 2)),
        ((3, 9, 8), None, "auto", ImageAxes(1, 2)),
        ((3, 9, 8), None, -3, ImageAxes(1, 2, 0)),
        ((9, 8, 3), ("dim_0", "dim_1", "dim_2"), "auto", ImageAxes(0, 1, 2, True)),
        ((9, 8, 3), None, None, ImageAxes(1, 2)),
        ((5, 2, 9, 4), "tcyx", "auto", ImageAxes(2, 3, 1)),
        ((5, 2, 9, 8), "tcyx", None, ImageAxes(2, 3)),
        ((9, 8, 3), ("lat", "lon", "time"), "auto", ImageAxes(0, 1)),
    ],
)
def test_axes_follow_the_argument_then_the_names_then_the_shape(
    shape, names, channel_axis, expected
):
    assert ImageAxes.of(shape, names, channel_axis) == expected
