"""Everything that all parts of an image must agree on: its units, its channels and its noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from scalegmrf.errors import warn
from scalegmrf.imaging.calibration.channel_groups import (
    ChannelGroup,
    group_channels,
    has_spare_channel,
)
from scalegmrf.imaging.calibration.channel_units import Units, ValueSample, without_outliers
from scalegmrf.imaging.noise.noise_estimation import estimate_from_blocks
from scalegmrf.imaging.noise.noise_model import NoiseModel, joined, white_noise
from scalegmrf.imaging.noise.sample_blocks import SMALLEST_BLOCK, cut_blocks
from scalegmrf.imaging.pixels import Scale
from scalegmrf.scalar_checks import check_number

if TYPE_CHECKING:
    from scalegmrf.imaging.prior import PatchPrior


class TooFewPixelsError(ValueError):
    """An image has no block of pixels on which its noise could be measured."""


@dataclass(frozen=True)
class Calibration:
    """The units of each channel, the channels that are filtered together, and the noise."""

    units: tuple[Units, ...]
    groups: tuple[ChannelGroup, ...]
    noise: NoiseModel
    is_mosaic: bool = False
    """Whether the one channel is a raw mosaic, whose colour planes the rest describes."""

    @property
    def separate_groups(self) -> list[ChannelGroup]:
        """The groups for inpainting and deblurring, where only a prior joins channels."""
        if self.groups[0].is_color or self.groups[0].is_joint_data:
            return [self.groups[0]]
        return [ChannelGroup((channel,)) for channel in range(len(self.units))]

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, for ``json.dump``."""
        return {
            "dtype": self.units[0].scale.dtype.str,
            "units": [
                [u.scale.black, u.scale.span, u.floor, u.ceiling, u.least, u.most]
                for u in self.units
            ],
            "groups": [group.to_dict() for group in self.groups],
            "noise": self.noise.to_dict(),
            "is_mosaic": self.is_mosaic,
        }

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "Calibration":
        """The calibration that ``to_dict`` described."""
        dtype = np.dtype(entries["dtype"])
        return cls(
            tuple(Units(Scale(dtype, *row[:2]), *row[2:]) for row in entries["units"]),
            tuple(map(ChannelGroup.from_dict, entries["groups"])),
            NoiseModel.from_dict(entries["noise"]),
            entries.get("is_mosaic", False),
        )


def calibrate(
    samples: Sequence[np.ndarray],
    *,
    prior: "PatchPrior | None" = None,
    sigma: float | None = None,
    noise: NoiseModel | None = None,
    data_range: float | None = None,
    is_photograph: bool = False,
) -> Calibration:
    """Calibrate an image from ``samples`` of it: arrays (height, width, channels), maybe masked.

    The noise is estimated unless ``sigma`` or ``noise`` gives it. With ``is_photograph``, three
    channels that are all in use are RGB, however little they have in common.
    """
    n_channels = samples[0].shape[2]
    given = _given_noise(sigma, noise, n_channels)
    values = [ValueSample.of(samples, channel) for channel in range(n_channels)]
    scale = Scale.of(samples[0].dtype, data_range)
    may_stretch = prior is None and data_range is None
    whole = ValueSample.joined(values)
    scales = [scale] * n_channels
    if prior is not None and data_range is None and prior.patch_shape[2] in (1, n_channels):
        scales = scale.or_trained(prior.channel_ranges, [channel.bulk for channel in values])
    if not may_stretch:
        _check_values(values, scales)
    units = [c.units(scale, may_stretch, own) for c, own in zip(values, scales, strict=True)]
    if is_photograph and n_channels == 3:
        is_photograph = not has_spare_channel(samples, whole.units(scale, may_stretch).scale)
    groups = group_channels(
        samples,
        [unit.scale for unit in units],
        contrasts=[channel.bulk[1] - channel.bulk[0] for channel in values],
        is_color=_is_color(samples, prior, given, is_photograph),
    )
    if prior is not None and _is_for_data_channels(prior):
        groups = (ChannelGroup(tuple(range(n_channels))),)
    elif groups[0].is_color:
        units = [whole.units(scale, may_stretch, scales[0])] * n_channels
    if sigma is not None:
        _check_units_of_sigma(sigma, [unit.scale for unit in units], scale, whole.body)
    return Calibration(tuple(units), groups, given or _estimate(samples, units, groups[0].is_color))


def _check_values(values: Sequence[ValueSample], scales: Sequence[Scale]) -> None:
    for scale in dict.fromkeys(scales):
        alike = [channel for channel, own in zip(values, scales, strict=True) if own == scale]
        if complaint := scale.complaint(min(c.low for c in alike), max(c.high for c in alike)):
            warn(complaint)


def _is_for_data_channels(prior: "PatchPrior") -> bool:
    """Whether it models several channels together that are not a photograph's colours."""
    return prior.patch_shape[2] not in (1, 3) or len(set(prior.channel_ranges or ())) > 1


def _given_noise(
    sigma: float | None, noise: NoiseModel | None, n_channels: int
) -> NoiseModel | None:
    if sigma is not None:
        if noise is not None:
            raise ValueError("give sigma for white noise, or noise for any other, but not both")
        if isinstance(sigma, bool):  # as a number, it would leave the image all but unchanged
            raise ValueError(f"sigma must be a number, not {sigma}. Leave it out to estimate it")
        return white_noise(check_number("sigma", sigma), n_channels)
    if noise is None:
        return None
    if not isinstance(noise, NoiseModel):
        raise TypeError(
            f"noise must be a NoiseModel, from estimate_noise, not {noise!r:.60}; "
            "a standard deviation goes in sigma"
        )
    if len(noise.values) == n_channels:
        return noise
    if len(noise.values) > 1:
        raise ValueError(
            f"the noise model has {len(noise.values)} channels, but the image has {n_channels}"
        )
    arrays = noise.values, noise.sigmas, noise.spectra
    values, sigmas, spectra = (array.repeat(n_channels, axis=0) for array in arrays)
    return NoiseModel(values, sigmas, spectra)


def _is_color(
    samples: Sequence[np.ndarray],
    prior: "PatchPrior | None",
    noise: NoiseModel | None,
    is_photograph: bool,
) -> bool | None:
    """Whether the channels must be filtered as RGB, or must not; None leaves it to the pixels."""
    n_channels = samples[0].shape[2]
    is_grey = all(map(has_equal_channels, samples))
    needs_color = (is_photograph and not is_grey) or (noise is not None and noise.is_color)
    if prior is None:
        return False if n_channels != 3 or (is_grey and not needs_color) else needs_color or None
    is_color = prior.patch_shape[2] == 3
    if needs_color if prior.patch_shape[2] == 1 else n_channels != prior.patch_shape[2]:
        shape = samples[0].shape if n_channels > 1 else samples[0].shape[:2]
        raise ValueError(
            f"the image has shape {shape}, but the prior's patches have shape "
            f"{prior.patch_shape}; leave out the prior to use the bundled one that fits"
        )
    return is_color


def has_equal_channels(plane: np.ndarray) -> bool:
    """Whether all channels have the same values and the same mask. A mosaic's have not."""
    has_own_masks = np.ma.is_masked(plane) and np.diff(np.ma.getmaskarray(plane)).any()
    return not has_own_masks and bool(np.ma.allequal(plane[..., 1:], plane[..., :1]))


def _check_units_of_sigma(sigma: float, scales: Sequence[Scale], rule: Scale, body: float) -> None:
    span = max(scale.span for scale in scales)
    if rule.dtype.kind == "f":
        # Floats on 0 to 255 with a σ that was meant for 0 to 1. A few stars do not make them so.
        is_plausible = sigma <= max(span, rule.span) and not (
            min(span, body) > rule.span and 0 < sigma < span / 1000
        )
    else:
        is_plausible = sigma <= rule.span and not 0 < sigma < 0.5
    if not is_plausible:
        warn(
            f"sigma={sigma:g} is implausible for {rule.dtype} values that span {span:g}: "
            "sigma is in the units of the image's values, and data_range sets their span"
        )


def _estimate(samples: Sequence[np.ndarray], units: Sequence[Units], is_color: bool) -> NoiseModel:
    samples = [without_outliers(sample, units) for sample in samples]
    models, area = [], sum(sample.shape[0] * sample.shape[1] for sample in samples)
    for channels in [range(3)] if is_color else [[channel] for channel in range(len(units))]:
        scale = units[channels[0]].scale
        model = estimate_from_blocks(noise_blocks(samples, channels, scale), area)
        values, sigmas = model.values * scale.unit + scale.black, model.sigmas * scale.unit
        models.append(replace(model, values=values, sigmas=sigmas))
    if is_color:
        return replace(models[0], is_color=True)
    return joined(models)


def noise_blocks(
    samples: Sequence[np.ndarray], channels: Sequence[int], scale: Scale
) -> np.ndarray:
    """Blocks (n, channels, side, side) to measure noise on. Raises if there are none."""
    blocks = np.stack([cut_blocks(samples, channel, scale) for channel in channels], axis=1)
    if not len(blocks):
        height, width, _ = samples[0].shape
        raise TooFewPixelsError(
            f"the noise of {width} × {height} pixels cannot be estimated, which takes at least "
            f"{SMALLEST_BLOCK} × {SMALLEST_BLOCK} that are not masked; give sigma"
        )
    return blocks
