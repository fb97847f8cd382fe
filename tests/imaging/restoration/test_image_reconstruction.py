from functools import cache, partial

import numpy as np
import pylops
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import scalegmrf as sg
from scalegmrf.imaging.epll.blur import Blur
from scalegmrf.imaging.epll.reconstruction import gain_and_share
from scalegmrf.imaging.noise.noise_reports import reporting_noise
from tests.imaging.measurements import bayer, fourier_lines, halving, selection
from tests.imaging.photographs import color, grey, psnr, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

reconstruct = partial(sg.reconstruct, quality="fast", n_threads=1)
SMALL = grey(64)[20:44, 20:44] / 1
HALVE = halving(24)
HALVED = with_noise(HALVE @ SMALL.ravel(), 1)


@cache
def doubled(sigma):
    return reconstruct(HALVED, HALVE, SMALL.shape, sigma=sigma)


def spectrum_of(image, sigma):
    operator, rng = fourier_lines(len(image)), np.random.default_rng(0)
    exact = operator @ image.ravel()
    return operator, exact + (exact != 0) * (rng.normal(0, sigma, (exact.size, 2)) @ [1, 1j])


def test_fourier_lines_give_a_real_image_far_better_than_zero_filling():
    clean = grey() / 1
    operator, measured = spectrum_of(clean, 2)
    image = reconstruct(measured, operator, clean.shape, sigma=2)
    assert (image.dtype, image.shape) == (float, clean.shape)
    assert psnr(image, clean) > psnr(operator.rmatvec(measured).real.reshape(64, 64), clean) + 5


def test_a_complex_image_is_recovered_when_asked_for():
    clean = grey() * np.exp(1j * np.linspace(0, 3, 64))[:, None]
    operator, measured = spectrum_of(clean, 1)
    image = reconstruct(measured, operator, clean.shape, sigma=1, dtype="c8")
    assert image.dtype == "c8"
    zero_filled = operator.rmatvec(measured).reshape(clean.shape)
    assert np.linalg.norm(image - clean) < 0.8 * np.linalg.norm(zero_filled - clean)


def test_a_real_operator_measures_both_parts_of_a_complex_image():
    drops_phase = LinearOperator(HALVE.shape, lambda x: HALVE @ x.real, lambda y: HALVE.T @ y.real)
    image = reconstruct(HALVED * (1 + 1j), drops_phase, SMALL.shape, sigma=1, dtype=complex)
    assert min(psnr(part, doubled(1)) for part in (image.real, image.imag)) > 45


def test_exact_data_are_reproduced_and_beat_cubic_interpolation():
    clean, halve = grey() / 1, halving(64)
    measured = halve @ clean.ravel()
    image = sg.reconstruct(measured, halve, clean.shape, sigma=0)
    np.testing.assert_allclose(halve @ image.ravel(), measured, atol=0.05)
    cubic = ndimage.zoom(measured.reshape(32, 32), 2, mode="reflect", grid_mode=True)
    assert psnr(image, clean) > psnr(cubic, clean) + 0.5


@pytest.mark.parametrize("sigma", [1, None])
@pytest.mark.parametrize(("gain", "unit"), [(1e9, 1e-12), (1e-7, 1e8)])
def test_neither_the_operators_scale_nor_the_images_units_matter(gain, unit, sigma):
    scaled = sigma and gain * unit
    image = reconstruct(gain * unit * HALVED, gain * HALVE, SMALL.shape, sigma=scaled)
    assert psnr(image / unit, doubled(sigma)) > 55


def test_an_offset_does_not_matter():
    image = reconstruct(HALVED + 1e5, HALVE, SMALL.shape, sigma=1)
    assert psnr(image - 1e5, SMALL) == pytest.approx(psnr(doubled(1), SMALL), abs=0.2)


@pytest.mark.parametrize(
    "operator",
    [
        HALVE.toarray().astype("f4"),
        sparse.dok_matrix(HALVE),
        aslinearoperator(HALVE),
        pylops.MatrixMult(np.kron(np.eye(12), [0.5, 0.5]), otherdims=(12,))
        @ pylops.Restriction((24, 24), np.arange(0, 24, 2), axis=1)
        @ pylops.signalprocessing.Convolve1D((24, 24), np.array([0.5, 0.5]), offset=1, axis=1),
    ],
    ids=["dense", "sparse", "scipy", "pylops"],
)
def test_every_kind_of_operator_gives_the_same_image(operator):
    image = reconstruct(HALVED.reshape(12, 12), operator, SMALL.shape, sigma=1)
    np.testing.assert_allclose(image, doubled(1), atol=0.5)


@pytest.mark.parametrize("sigma", [3, 12])
def test_the_noise_is_found_although_rows_of_the_operator_are_zero(sigma):
    operator, measured = spectrum_of(ndimage.gaussian_filter(grey(32) / 1, 1), sigma)
    lines = []
    with reporting_noise(lines.append):
        reconstruct(measured, operator, (32, 32))
    assert float(lines[0].split()[-1]) == pytest.approx(sigma, rel=0.15)


def test_colours_help_each_other_along_any_axis():
    clean, known = color(32) / 1, bayer(32)
    image = reconstruct(clean[known], selection(known), clean.shape, sigma=0)
    clean, known, image = (np.moveaxis(array, 2, 0) for array in (clean, known, image))
    restore = partial(reconstruct, clean[known], selection(known), clean.shape, sigma=0)
    assert psnr(restore(channel_axis=0), image) > 50
    assert psnr(image, clean) > psnr(restore(channel_axis=None), clean) + 2


@pytest.mark.parametrize(("unit", "gain"), [(1e-4, 1), (1, 1e-3)])
def test_a_faint_channel_is_restored_as_it_would_be_alone(unit, gain):
    both = sparse.block_diag([HALVE, gain * HALVE])
    measured = np.r_[HALVE @ SMALL.T.ravel(), HALVED * unit * gain]
    _, faint = reconstruct(measured, both, (2, 24, 24), sigma=0, channel_axis=0)
    assert psnr(faint / unit, SMALL) > psnr(doubled(0), SMALL) - 0.3


def test_a_flat_channel_does_not_harm_another():
    both, measured = sparse.block_diag([HALVE, HALVE]), np.r_[HALVED, np.zeros(144)]
    image, flat = reconstruct(measured, both, (2, 24, 24), sigma=0, channel_axis=0)
    assert psnr(image, doubled(0)) > 50
    np.testing.assert_allclose(flat, 0, atol=0.05)


@pytest.mark.parametrize(
    ("clean", "gains"),
    [(SMALL, np.geomspace(1, 0.01, 24)), (color(24) / 1, [1, 0.1, 0.01])],
    ids=["vignette", "colours"],
)
def test_uneven_gains_are_divided_out(clean, gains):
    operator = sparse.diags_array(np.broadcast_to(gains, clean.shape).ravel())
    assert psnr(reconstruct(clean * gains, operator, clean.shape, sigma=0), clean) > 70


def test_dividing_rows_by_their_deviations_beats_ignoring_them():
    rng = np.random.default_rng(0)
    deviations = rng.lognormal(2.5, 1, SMALL.size)
    noisy = rng.normal(SMALL.ravel(), deviations)
    whitened = noisy / deviations, sparse.diags_array(1 / deviations), SMALL.shape
    plain = reconstruct(noisy, sparse.eye_array(SMALL.size), SMALL.shape)
    assert psnr(reconstruct(*whitened, sigma=1), SMALL) > psnr(plain, SMALL) + 2


@pytest.mark.parametrize(("sigma", "star"), [(0.002, 0), (0.25, 0), (1, 0), (3, 0), (5, 1e5)])
def test_the_result_is_no_worse_than_a_direct_measurement(sigma, star):
    clean = SMALL.copy()
    clean[5, 7] += star
    noisy = np.random.default_rng(0).normal(clean, sigma)
    image = reconstruct(noisy, sparse.eye_array(clean.size), clean.shape, sigma=sigma)
    assert np.std(image - clean) < 1.01 * np.std(noisy - clean)


def test_precise_gradients_are_integrated_as_well_as_by_least_squares():
    gradient = pylops.Gradient(SMALL.shape, kind="forward")
    measured = np.random.default_rng(0).normal(gradient @ SMALL.ravel(), 0.1)
    image = reconstruct(measured, gradient, SMALL.shape, sigma=0.1)
    assert np.std(image - SMALL) < 1.05 * np.std(lsqr(gradient, measured)[0] - SMALL.ravel())


def test_a_result_that_misses_the_measurement_gets_a_warning():
    operator = pylops.signalprocessing.FFT2D(SMALL.shape)
    measured = operator @ (SMALL * np.exp(1j * np.linspace(0, 3, 24))).ravel()
    with pytest.warns(UserWarning, match="misses the measured values.*dtype=complex"):
        reconstruct(measured, operator, SMALL.shape, sigma=2)


def test_a_prior_of_ones_own_is_used(grey_prior, color_prior):
    image = reconstruct(HALVED, HALVE, SMALL.shape, grey_prior, sigma=1, data_range=255)
    assert psnr(image, doubled(1)) < 55
    assert psnr(image, SMALL) > psnr(np.kron(HALVED.reshape(12, 12), np.ones((2, 2))), SMALL)
    with pytest.raises(ValueError, match=r"\(24, 24\).*\(4, 4, 3\)"):
        reconstruct(HALVED, HALVE, SMALL.shape, color_prior)


@pytest.mark.parametrize("value", [0, 7])
@pytest.mark.parametrize("sigma", [None, 0])
def test_a_constant_image_is_recovered(value, sigma):
    image = reconstruct(np.full(9, value), halving(6), (6, 6), sigma=sigma)
    np.testing.assert_allclose(image, value, atol=0.05)


def test_gain_and_share_agree_with_the_singular_values():
    kernel = np.array([[1, 2, 0], [0, 3, 1]]) / 7
    matrix = ndimage.convolve(np.eye(400).reshape(-1, 20, 20), kernel[None], mode="wrap")
    squares = np.linalg.svd(matrix.reshape(400, 400), compute_uv=False) ** 2
    gain = np.sqrt(np.sum(squares**2) / squares.sum())
    expected = gain, squares.mean() / gain**2
    assert gain_and_share(aslinearoperator(matrix.reshape(400, 400))) == pytest.approx(
        expected, 0.1
    )
    blur = Blur(kernel, (20, 20), (True, True))
    assert (blur.gain, blur.share) == pytest.approx(expected)


def with_adjoint(adjoint):
    return LinearOperator(HALVE.shape, HALVE.dot, adjoint)


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"operator": with_adjoint(lambda y: HALVE.T @ y[::-1])}, ValueError, "not the adjoint"),
        ({"operator": with_adjoint(None)}, ValueError, "no adjoint"),
        (
            {"operator": fourier_lines(24, norm=None), "measured": np.ones(576, complex)},
            ValueError,
            "is 0.001736 times its adjoint",
        ),
        ({"operator": HALVE.T}, ValueError, r"\(576, 144\).*need \(144, 576\)"),
        ({"operator": 0 * HALVE}, ValueError, "not all zero"),
        ({"operator": np.fft.fft2}, TypeError, "LinearOperator"),
        (
            {"operator": pylops.Restriction((12, 48), range(3)), "shape": (48, 12)}
            | {"measured": np.ones(36)},
            ValueError,
            r"images of shape \(12, 48\)",
        ),
        ({"shape": (576,)}, ValueError, "height and a width"),
        ({"shape": 576}, ValueError, "shape must be"),
        ({"measured": HALVED * np.nan}, ValueError, "NaN"),
        ({"measured": HALVED * 1j}, ValueError, "dtype=complex"),
        ({"sigma": -1}, ValueError, "sigma"),
        ({"dtype": "u1"}, ValueError, "float or complex"),
    ],
)
def test_bad_input_is_an_error_that_names_the_cause(changes, error, cause):
    with pytest.raises(error, match=cause):
        sg.reconstruct(**{"measured": HALVED, "operator": HALVE, "shape": SMALL.shape} | changes)
