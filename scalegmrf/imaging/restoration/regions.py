"""Restore one plane, or one part of it, given what all parts share."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from scalegmrf.engine.blas import one_blas_thread
from scalegmrf.imaging.pixels import LARGEST_WORKING_VALUE, check_amount, check_count, value_limits
from scalegmrf.imaging.prior import PatchPrior, bundled_spectra, spectra_of
from scalegmrf.imaging.restoration import denoising
from scalegmrf.imaging.restoration.calibration import Calibration, Units
from scalegmrf.imaging.restoration.channel_groups import Group
from scalegmrf.imaging.restoration.whitening import denoise_correlated
from scalegmrf.imaging.restoration.inpainting import smooth_fill
from scalegmrf.imaging.restoration.patch_step import Effort, PatchStep
from scalegmrf.imaging.restoration.stabilising import Stabiliser
from scalegmrf.imaging.restoration.tiles import MARGIN, Tile, tiles

_Plan = TypeVar("_Plan")

REGION_MARGIN = 2 * MARGIN
"""The context that any noise needs. Correlated noise is also filtered at a quarter of the size."""
# Noise that was clipped at black or white went on average this many σ further. The true mean
# is 0.8 where half the pixels are clipped and 0.5 where a sixth are.
_MEAN_OVERSHOOT = 0.7


def denoise_region(
    pixels: np.ndarray,
    origin: tuple[int, int],
    calibration: Calibration,
    *,
    prior: PatchPrior | None = None,
    quality: str = "balanced",
    strength: float = 1.0,
    n_threads: int = 1,
) -> np.ndarray:
    """A denoised copy of ``pixels`` (height, width, channels), which start at ``origin``.

    Regions join without seams if each has ``REGION_MARGIN`` pixels of context and starts on a
    multiple of ``tiles.ALIGNMENT``.
    """
    value_limits(np.ma.getdata(pixels), ~pixels.mask if np.ma.is_masked(pixels) else None)  # type: ignore[attr-defined]
    result = np.array(pixels)
    with threads(n_threads) as pool:
        for tile in denoising_tiles(pixels.shape, calibration):
            denoise_into(result, pixels, tile, calibration, prior, quality, strength, pool, origin)
    return result


def check_settings(quality: str, strength: float, n_threads: int | None) -> None:
    """Refuse bad settings of ``denoise`` before any work is done."""
    choose_plan(denoising.PLANS, quality)
    check_amount("strength", strength)
    if n_threads is not None:
        check_count("n_threads", n_threads)


def choose_plan(plans: Mapping[str, _Plan], quality: str) -> _Plan:
    """The preset that ``quality`` names."""
    if not isinstance(quality, str) or quality not in plans:
        raise ValueError(f"quality must be one of {', '.join(map(repr, plans))}, not {quality!r}")
    return plans[quality]


@contextmanager
def threads(n_threads: int) -> Iterator[Executor]:
    """A pool for the patch step, with BLAS kept from starting threads of its own."""
    with one_blas_thread(), ThreadPoolExecutor(n_threads) as pool:
        yield pool


def patch_step(
    prior: PatchPrior | None, n_channels: int, effort: Effort, pool: Executor
) -> PatchStep:
    """The patch step under ``prior``, or under the bundled one for 1 or 3 channels."""
    spectra = spectra_of(prior, pool) if prior else bundled_spectra(n_channels, pool)
    return PatchStep(spectra, effort, pool)


def denoising_tiles(shape: tuple[int, ...], calibration: Calibration) -> list[Tile]:
    """Tiles with as much context as this noise needs."""
    return tiles(
        shape, reach=0 if (calibration.noise.spectra == 1).all() else REGION_MARGIN - MARGIN
    )


def denoise_into(
    result: np.ndarray,
    pixels: np.ndarray,
    tile: Tile,
    calibration: Calibration,
    prior: PatchPrior | None,
    quality: str,
    strength: float,
    pool: Executor,
    origin: tuple[int, int] = (0, 0),
) -> None:
    """Denoise one tile of ``pixels``, and write it to ``result``, which starts as their copy."""
    plan, noise = denoising.PLANS[quality], calibration.noise
    corner = origin[0] + tile.origin[0], origin[1] + tile.origin[1]

    def denoise_group(noisy: np.ndarray, group: Group, units: list[Units]) -> np.ndarray:
        rows = list(group.channels)
        blacks, steps = np.array([(unit.scale.black, unit.scale.unit) for unit in units]).T
        values = (noise.values[rows] - blacks[:, None]) / steps[:, None]
        sigmas = np.minimum(noise.sigmas[rows] / steps[:, None], LARGEST_WORKING_VALUE)
        # A channel without noise counts as having a little, so that the others can lean on it.
        sigmas = sigmas.clip(sigmas.max() / 100)
        typical = np.sqrt(np.mean(sigmas**2, axis=1))
        target, spectra = float(np.median(typical)), noise.spectra[rows]
        is_white = bool((spectra == 1).all())
        if is_white and np.ptp(sigmas, axis=1).max() == 0 and quality != "paper":
            _unclip(noisy, pixels[tile.outer][..., rows], units, typical)

        rotation = None
        if group.covariance is not None:
            rotation = np.linalg.eigh(group.covariance / np.outer(typical, typical))[1].T[::-1]
        step = patch_step(prior, 3 if group.is_color else 1, plan.effort, pool)
        level = min(strength * target, LARGEST_WORKING_VALUE)

        def denoise_even(even: np.ndarray) -> np.ndarray:
            if is_white:
                return denoising.denoise_tile(even, level, step, plan, corner, rotation)
            amplitudes = level * spectra
            return denoise_correlated(
                even, amplitudes, noise.is_color, rotation, step, plan, corner
            )

        if np.ptp(sigmas) == 0:
            return denoise_even(noisy)
        stabilisers = [Stabiliser.of(*curve, target) for curve in zip(values, sigmas, strict=True)]
        even = denoise_even(
            np.dstack([s.forward(noisy[..., c]) for c, s in enumerate(stabilisers)])
        )
        return np.dstack(
            [s.inverse(even[..., c], noisy[..., c]) for c, s in enumerate(stabilisers)]
        )

    for group in calibration.groups:
        if strength > 0 and noise.sigmas[list(group.channels)].any():
            restore_into(result, pixels, tile, group, calibration, denoise_group)


def restore_into(
    result: np.ndarray,
    pixels: np.ndarray,
    tile: Tile,
    group: Group,
    calibration: Calibration,
    restore: Callable[[np.ndarray, Group, list[Units]], np.ndarray],
    *,
    holes_only: bool = False,
) -> None:
    """Apply ``restore`` to a group's channels of one tile, on the working scale.

    The values that ``pixels`` masks are never read. Either they are kept, or only they change.
    """
    part = pixels[tile.outer][..., list(group.channels)]
    units = [calibration.units[channel] for channel in group.channels]
    holes = np.ma.getmaskarray(part)
    damaged = to_working(part, units)
    if holes.any() and not holes_only:
        damaged = smooth_fill(damaged, holes)
    restored = restore(damaged, group, units)[tile.kept]
    for at, (channel, unit) in enumerate(zip(group.channels, units, strict=True)):
        values = unit.scale.from_working(restored[..., at])
        # Samples of a large image may have missed values beyond what looked like its limits.
        known = np.ma.getdata(part)[..., at][~holes[..., at]]
        if unit.floor is not None and not (known < unit.floor).any():
            values = np.where(values < unit.floor, unit.floor, values)
        if unit.ceiling is not None and not (known > unit.ceiling).any():
            values = np.where(values > unit.ceiling, unit.ceiling, values)
        changed = holes[tile.kept][..., at] == holes_only
        np.copyto(result[tile.inner][..., channel], values, "unsafe", where=changed)


def to_working(pixels: np.ndarray, units: list[Units]) -> np.ndarray:
    """Each channel on its working scale, with zero in place of masked values."""
    planes = [np.ma.filled(pixels[..., channel], 0) for channel in range(len(units))]
    values = np.dstack([u.scale.to_working(p) for u, p in zip(units, planes, strict=True)])
    return np.where(np.ma.getmask(pixels), np.float32(0), values)


def _unclip(noisy: np.ndarray, pixels: np.ndarray, units: list[Units], sigmas: np.ndarray) -> None:
    """Move the pixels that were clipped to where the noise would have taken them on average."""
    for channel, (unit, sigma) in enumerate(zip(units, sigmas, strict=True)):
        for limit, direction in ((unit.floor, -1), (unit.ceiling, 1)):
            if limit is not None:
                is_clipped = np.ma.filled(pixels[..., channel] == limit, False)
                noisy[..., channel][is_clipped] += direction * _MEAN_OVERSHOOT * sigma
