"""Leaping ahead where EM crawls: Varadhan and Roland's squared extrapolation, on the moments."""

from dataclasses import replace

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.run import Iterate
from scalegmrf.symmetric import symmetric

_SHORTEST = 3.0  # a shorter leap upsets more than it gains
_LEAST_LEFT = 0.5  # of any count, and of the variance along any direction


def leap(
    before: Moments, latest: Iterate, after: Moments, longest: float
) -> tuple[float, Moments | None]:
    """The length of a leap along three successive moments, and where it ends; None if too short.

    A leap of length a goes about as far as 2a steps.
    """
    assert latest.moments is not None
    assert latest.floor is not None
    n = after.means.shape[1]
    i, j = np.divmod(after.entries, n)
    floors = np.broadcast_to(latest.floor, after.means.shape)
    deviations, root = np.sqrt(after.variances + floors + 1e-300), np.sqrt(after.counts)[:, None]
    # In these units each number's sampling error is about 1, whatever the columns' own units.
    units = np.hstack([after.counts[:, None], deviations, deviations[:, i] * deviations[:, j]])
    first, second, third = (
        np.hstack([each.counts[:, None], each.means, each.covariances])
        for each in (before, latest.moments, after)
    )
    step, bend = second - first, (third - second) - (second - first)
    step_size, bend_size = (float(np.linalg.norm(each / units * root)) for each in (step, bend))
    length = min(step_size / bend_size, longest) if bend_size else 0.0
    while length >= _SHORTEST:
        counts, means, covariances = np.hsplit(
            first + 2 * length * step + length**2 * bend, [1, n + 1]
        )
        ahead = replace(after, counts=counts[:, 0], means=means, covariances=covariances)
        if _is_sound(ahead, latest, floors):
            return length, ahead.take(np.arange(len(counts)))
        length /= 2
    return 0.0, None


def _is_sound(ahead: Moments, latest: Iterate, floors: np.ndarray) -> bool:
    """Whether no component loses most of its rows, or most of its width in any direction."""
    moments, n = latest.moments, ahead.means.shape[1]
    assert moments is not None
    if (ahead.counts < _LEAST_LEFT * moments.counts).any():
        return False
    for k, component in enumerate(latest.parameters.components):
        if len(moments.entries) == n * (n + 1) // 2:
            covariance = symmetric(moments.entries, moments.covariances[k], n) + np.diag(floors[k])
        else:  # the model's own covariance supplies the other entries
            covariance = component.covariance()
        change = symmetric(moments.entries, ahead.covariances[k] - moments.covariances[k], n)
        try:
            np.linalg.cholesky((1 - _LEAST_LEFT) * covariance + change)
        except np.linalg.LinAlgError:
            return False
    return True
