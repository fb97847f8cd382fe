"""Decide which channels of an image are filtered together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalegmrf.imaging.noise.sample_blocks import cut_blocks
from scalegmrf.imaging.pixels import Scale

_MOST_BLOCKS = 1000  # enough for a correlation to within a few hundredths
# Channels whose edges correlate less than this gain nothing from each other.
_LEAST_CORRELATION = 0.5
# The channels of a photograph differ in contrast by less than this factor.
_MOST_IMBALANCE = 4
# Even in a crop of one vivid colour, no channel's scene is this much fainter than another's.
_UNUSED_BELOW = 1 / 16


@dataclass(frozen=True)
class ChannelGroup:
    """One channel; or those of a prior, such as RGB; or any that show much the same detail."""

    channels: tuple[int, ...]
    is_color: bool = False
    covariance: np.ndarray | None = None
    """For the last kind: that of the channels' detail, each on its working scale."""

    @property
    def is_joint_data(self) -> bool:
        """Whether a prior models these channels together, though they are not colours."""
        return len(self.channels) > 1 and not self.is_color and self.covariance is None

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, for ``json.dump``."""
        covariance = None if self.covariance is None else self.covariance.tolist()
        return {
            "channels": list(self.channels),
            "is_color": self.is_color,
            "covariance": covariance,
        }

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "ChannelGroup":
        """The group that ``to_dict`` described."""
        covariance = None if entries["covariance"] is None else np.array(entries["covariance"])
        return cls(tuple(entries["channels"]), entries["is_color"], covariance)


def group_channels(
    samples: Sequence[np.ndarray],
    scales: Sequence[Scale],
    contrasts: Sequence[float],
    is_color: bool | None,
) -> tuple[ChannelGroup, ...]:
    """Groups that hold each channel once. ``is_color=None`` lets three channels decide."""
    color, singles = (
        ChannelGroup((0, 1, 2), True),
        [ChannelGroup((channel,)) for channel in range(len(scales))],
    )
    if is_color or len(scales) == 1:
        return (color,) if is_color else tuple(singles)
    features = [_features(cut_blocks(samples, c, s, _MOST_BLOCKS)) for c, s in enumerate(scales)]
    edges, grain = map(np.array, zip(*features, strict=True))
    if edges.shape[1] < 2 * len(scales):
        return tuple(singles)
    covariance = edges @ edges.T / edges.shape[1]
    correlations = _correlations(covariance)
    if is_color is None and are_balanced(contrasts) and correlations.min() > _LEAST_CORRELATION:
        return (color,)
    # Mixing channels that share their noise, as copies do, would add it up instead of averaging it.
    shares_noise = (abs(_correlations(grain @ grain.T)) > _LEAST_CORRELATION).sum(axis=1) > 1
    is_alike = (abs(correlations) > _LEAST_CORRELATION) & ~shares_noise & ~shares_noise[:, None]
    linked = np.flatnonzero(is_alike.sum(axis=1) > 1)
    if not len(linked):
        return tuple(singles)
    joint = ChannelGroup(tuple(linked.tolist()), False, covariance[np.ix_(linked, linked)])
    return (joint, *(group for group in singles if group.channels[0] not in linked))


def has_spare_channel(samples: Sequence[np.ndarray], scale: Scale) -> bool:
    """Whether one of three channels shows no scene, or repeats another.

    That is how one or two fluorescent stains are saved as RGB. The RGB prior would take what the
    channels do not share for noise.
    """
    blocks = np.array([cut_blocks(samples, c, scale, _MOST_BLOCKS) for c in range(3)], float)
    if blocks.shape[1] == 0:
        return False
    from_noise = blocks.var(axis=(2, 3)).mean(axis=1) / blocks[0, 0].size
    variances = (blocks.mean(axis=(2, 3)).var(axis=1) - from_noise).clip(0)
    is_repeated = any(np.array_equal(blocks[c], blocks[c - 1]) for c in range(3))
    return is_repeated or bool(variances.min() < _UNUSED_BELOW**2 * variances.max())


def _features(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps between means of 4 × 4 pixels, which are mostly detail, and signs of the grain."""
    n, side, _ = blocks.shape
    means = blocks.reshape(n, side // 4, 4, side // 4, 4).mean(axis=(2, 4), dtype=float)
    edges = np.concatenate([np.diff(means, axis=axis).ravel() for axis in (1, 2)])
    grain = np.diff(np.diff(blocks[:, :4, :4], 3, axis=1), 3, axis=2)
    return edges, np.sign(grain).ravel()


def are_balanced(contrasts: Sequence[float]) -> bool:
    """Whether channels of these contrasts could be a photograph's, and so share one scale."""
    return max(contrasts) <= _MOST_IMBALANCE * min(contrasts)


def _correlations(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(covariance.diagonal()).clip(1e-15)
    return covariance / np.outer(deviations, deviations)
