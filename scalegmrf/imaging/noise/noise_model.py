"""A description of an image's noise: how it grows with brightness, and how coarse it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

FREQUENCIES = np.array([0.03, 0.06, 0.1, 0.16, 0.23, 0.32, 0.42, 0.56])
"""In cycles per pixel: where a model gives its spectra."""
PIVOT = 3
"""The place in ``FREQUENCIES`` around which a patch of 8 pixels tells noise from detail."""
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Brightness, then two colour differences. Orthonormal, so white noise keeps its level."""
_COLOR_AXES = ("brightness", "red − blue", "green − magenta")


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel:
    """The noise of an image, as ``estimate_noise`` returns it and ``denoise`` takes it.

    Print it for a summary. A model with one channel serves any number of them.

    Attributes
    ----------
    values : (channels, points), rising pixel values in the image's units
    sigmas : (channels, points), the noise's standard deviation at those values, in the same
        units. It is interpolated between them, and constant beyond them.
    spectra : (channels, 8), the noise's amplitude at each of ``frequencies``, relative to that
        of white noise with the same deviation. White noise has 1 throughout.
    is_color : whether the rows of ``spectra`` belong to the brightness and the two colour
        differences of an RGB image, rather than to the channels themselves

    Examples
    --------
    >>> counts = NoiseModel([[1, 25, 100]], [[1, 5, 10]], np.ones((1, 8)))
    >>> counts
    NoiseModel(white, σ from 1 at a value of 1 to 10 at 100)
    >>> NoiseModel.from_dict(counts.to_dict()).sigma_at(25)
    array([5.])
    """

    values: np.ndarray
    sigmas: np.ndarray
    spectra: np.ndarray
    is_color: bool = False

    def __post_init__(self) -> None:
        for name in ("values", "sigmas", "spectra"):
            array = np.array(getattr(self, name), float)
            if array.ndim != 2 or array.size == 0 or not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite numbers, in one row for each channel")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        n_channels = 3 if self.is_color else len(self.values)
        shapes = self.values.shape, self.sigmas.shape, self.spectra.shape
        curve = n_channels, self.values.shape[1]
        if shapes != (wanted := (curve, curve, (n_channels, len(FREQUENCIES)))):
            raise ValueError(f"values, sigmas and spectra must have shapes {wanted}, not {shapes}")
        if (np.diff(self.values) < 0).any() or (self.sigmas < 0).any() or (self.spectra <= 0).any():
            raise ValueError("values must rise, sigmas be zero or more, and spectra be positive")

    @property
    def frequencies(self) -> np.ndarray:
        """(8,), in cycles per pixel. The spectra are the same in every direction."""
        return FREQUENCIES.copy()

    @property
    def sigma(self) -> np.ndarray:
        """(channels,): a typical deviation, the root mean square of ``sigmas``."""
        largest = self.sigmas.max(axis=1, keepdims=True)
        shares = np.divide(self.sigmas, largest, out=np.ones_like(self.sigmas), where=largest > 0)
        return largest[:, 0] * np.sqrt(np.mean(shares**2, axis=1))

    def sigma_at(self, value: float) -> np.ndarray:
        """(channels,): the deviation of the noise where the true pixel value is ``value``."""
        curves = zip(self.values, self.sigmas, strict=True)
        return np.array([np.interp(value, values, sigmas) for values, sigmas in curves])

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, for ``json.dump``."""
        arrays = {name: getattr(self, name).tolist() for name in ("values", "sigmas", "spectra")}
        return {**arrays, "is_color": bool(self.is_color)}

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "NoiseModel":
        """The model that ``to_dict`` described."""
        return cls(entries["values"], entries["sigmas"], entries["spectra"], entries["is_color"])

    def plot(self, axes: Any = None) -> Any:
        """Draw σ against the pixel value, and the spectra, on two Matplotlib Axes; return them."""
        if axes is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("plots need Matplotlib: pip install 'scalegmrf[plot]'") from error
            _, axes = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")
        left, right = axes
        for channel, spectrum in enumerate(self.spectra):
            name = _COLOR_AXES[channel] if self.is_color else f"channel {channel}"
            left.plot(self.values[channel], self.sigmas[channel], ".-")
            right.plot(FREQUENCIES, spectrum, ".-", label=name)
        left.set(xlabel="pixel value", ylabel="σ", ylim=(0, None))
        right.set(xlabel="cycles per pixel", ylabel="amplitude (white noise: 1)", ylim=(0, None))
        right.legend()
        return axes

    def __str__(self) -> str:
        lines = [self._describe(channel) for channel in range(len(self.values))]
        if len(set(lines)) == 1:
            return lines[0]
        return "; ".join(f"channel {channel}: {line}" for channel, line in enumerate(lines))

    def __repr__(self) -> str:
        return f"NoiseModel({self})"

    def _describe(self, channel: int) -> str:
        values, sigmas = self.values[channel], self.sigmas[channel]
        if not sigmas.any():
            return "no noise"
        spectra = self.spectra if self.is_color else self.spectra[channel]
        kind = "white" if (spectra == 1).all() else "correlated"
        least, most = sigmas.argmin(), sigmas.argmax()
        if _short(sigmas[least]) == _short(sigmas[most]):
            return f"{kind}, σ = {_short(sigmas[0])}"
        return (
            f"{kind}, σ from {_short(sigmas[least])} at a value of {_short(values[least])} "
            f"to {_short(sigmas[most])} at {_short(values[most])}"
        )


def joined(models: Sequence[NoiseModel]) -> NoiseModel:
    """One model for the channels of all. A curve of one point, for even noise, is repeated."""
    n_points = max(model.values.shape[1] for model in models)
    return NoiseModel(
        np.array([np.resize(curve, n_points) for model in models for curve in model.values]),
        np.array([np.resize(curve, n_points) for model in models for curve in model.sigmas]),
        np.concatenate([model.spectra for model in models]),
    )


def white_noise(sigma: float, n_channels: int = 1) -> NoiseModel:
    """Noise that is independent from pixel to pixel, and the same at every brightness."""
    ones = np.ones((n_channels, 1))
    return NoiseModel(0 * ones, sigma * ones, ones.repeat(len(FREQUENCIES), axis=1))


def amplitudes_at(spectra: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(..., channels): ``spectra`` (channels, 8), interpolated at ``frequencies`` (...)."""
    logs = [np.interp(frequencies, FREQUENCIES, np.log(spectrum)) for spectrum in spectra]
    return np.exp(np.stack(logs, axis=-1))


def radial_frequencies(height: int, width: int) -> np.ndarray:
    """(height, width): the frequency of each coefficient of a 2-D cosine transform."""
    return np.hypot(np.arange(height)[:, None] / (2 * height), np.arange(width) / (2 * width))


def _short(number: float) -> str:
    return f"{number:.0f}" if 100 <= abs(number) < 1e7 else f"{number:.3g}"
