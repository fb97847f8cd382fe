"""Small real photographs, and the measure of how well they were restored."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data


def grey(size=64):
    return data.camera()[90 : 90 + size, 200 : 200 + size]


def color(size=64):
    return data.stereo_motorcycle()[0][150 : 150 + size, 300 : 300 + size]


def with_noise(image, sigma, seed=0):
    """Floats on the image's own scale, not clipped."""
    return image + np.random.default_rng(seed).normal(0, sigma, image.shape)


def to_uint8(values):
    return np.rint(values).clip(0, 255).astype(np.uint8)


def psnr(image, clean, data_range=255):
    return 10 * np.log10(data_range**2 / np.mean((image.astype(float) - clean) ** 2))


def blurred_noise(shape, sigma, width, seed=0):
    """Noise of deviation ``sigma``, correlated by a Gaussian blur of ``width`` pixels."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), width, axes=(0, 1)
    )
    return sigma * noise / noise.std()


def through_jpeg(values, quality):
    file = io.BytesIO()
    Image.fromarray(to_uint8(values)).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))
