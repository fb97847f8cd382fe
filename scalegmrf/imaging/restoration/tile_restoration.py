"""Take a tile from an image's units to the working scale and back, around any restoration."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.imaging.calibration.calibration import Calibration
from scalegmrf.imaging.calibration.channel_groups import ChannelGroup
from scalegmrf.imaging.calibration.channel_units import Units
from scalegmrf.imaging.epll.inpainting import smooth_fill
from scalegmrf.imaging.epll.patch_step import Effort, PatchStep
from scalegmrf.imaging.epll.tiles import Tile
from scalegmrf.imaging.prior import PatchPrior, bundled_spectra, spectra_of

_Plan = TypeVar("_Plan")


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
    prior: PatchPrior | None,
    n_channels: int,
    effort: Effort,
    pool: Executor,
    gains: ArrayLike = 1.0,
) -> PatchStep:
    """The patch step under ``prior``, or under the bundled one for 1 or 3 channels.

    ``gains`` are the factors by which making the noise even has scaled the channels of ``prior``.
    """
    spectra = spectra_of(prior, pool, gains) if prior else bundled_spectra(n_channels, pool)
    return PatchStep(spectra, effort, pool)


def restore_into(
    result: np.ndarray,
    pixels: np.ndarray,
    tile: Tile,
    group: ChannelGroup,
    calibration: Calibration,
    restore: Callable[[np.ndarray, ChannelGroup, list[Units]], np.ndarray],
    *,
    holes_only: bool = False,
) -> None:
    """Apply ``restore`` to a group's channels of one tile, on the working scale.

    ``pixels`` is the tile's outer part, and ``result`` the whole plane. The values that ``pixels``
    masks are never read. Either they are kept, or only they change.
    """
    part = pixels[..., list(group.channels)]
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
