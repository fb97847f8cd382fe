import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import scalegmrf as sg
from scalegmrf.imaging.noise.noise_reports import reporting_noise
from tests.imaging.photographs import blurred_noise, color, grey, to_uint8, with_noise

COUNTS = sg.NoiseModel([[1, 25, 100]], [[1, 5, 10]], np.ones((1, 8)))
BLOTCHY = to_uint8(color(96) + blurred_noise((96, 96, 3), 15, 0.8))


def test_the_curve_is_interpolated_and_constant_beyond_its_ends():
    assert [COUNTS.sigma_at(value)[0] for value in (-5, 13, 1000)] == [1, 3, 10]


def test_an_estimate_passed_on_through_json_gives_the_blind_result():
    entries = json.loads(json.dumps(sg.estimate_noise(BLOTCHY).to_dict()))
    noise = sg.NoiseModel.from_dict(entries)
    assert str(noise).startswith("correlated")
    assert np.array_equal(sg.denoise(BLOTCHY, noise=noise), sg.denoise(BLOTCHY))


def test_a_level_model_of_one_channel_is_a_sigma_for_all():
    noise = sg.NoiseModel([[0]], [[20]], np.ones((1, 8)))
    noisy = to_uint8(with_noise(color(32), 20))
    assert np.array_equal(sg.denoise(noisy, noise=noise), sg.denoise(noisy, sigma=20))


def test_a_colour_model_serves_a_photograph_without_colour():
    clean = np.dstack([grey(48)] * 3)
    noisy = to_uint8(clean + blurred_noise((48, 48, 1), 8, 0.8))
    result = sg.denoise(noisy, noise=sg.estimate_noise(BLOTCHY))
    assert np.std(result - clean.astype(float)) < np.std(noisy - clean.astype(float))


def test_the_plot_shows_the_curve_and_the_spectrum():
    left, right = COUNTS.plot(Figure().subplots(1, 2))
    assert left.lines[0].get_xydata().tolist() == [[1, 1], [25, 5], [100, 10]]
    assert np.array_equal(right.lines[0].get_xydata().T, [COUNTS.frequencies, np.ones(8)])


def test_only_an_estimate_is_reported():
    lines = []
    with reporting_noise(lines.append):
        sg.denoise(BLOTCHY, quality="fast")
        sg.denoise(BLOTCHY[:16, :16], sigma=5, quality="fast")
    assert lines == [f"Noise: {sg.estimate_noise(BLOTCHY)}"]


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: sg.NoiseModel([0, 1], [1, 1], np.ones(8)), ValueError, "one row for each"),
        (lambda: sg.NoiseModel([[0]], [[np.nan]], np.ones((1, 8))), ValueError, "finite"),
        (lambda: sg.NoiseModel([[0]], [[1]], np.ones((1, 7))), ValueError, r"\(1, 8\)"),
        (lambda: sg.NoiseModel([[1, 0]], [[1, 1]], np.ones((1, 8))), ValueError, "rise"),
        (lambda: sg.denoise(BLOTCHY, sigma=5, noise=COUNTS), ValueError, "not both"),
        (lambda: sg.denoise(BLOTCHY, noise=5), TypeError, "goes in sigma"),
        (lambda: sg.denoise(grey(), noise=sg.estimate_noise(BLOTCHY)), ValueError, "3 channels"),
        (lambda: sg.denoise(BLOTCHY, strength=-1), ValueError, "strength"),
    ],
)
def test_bad_input_is_an_error_that_names_the_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
