"""The patch step of EPLL: filter overlapping patches under the prior, and average them.

Scoring every component for every patch is the main cost. So a cheap approximation of the densities,
the screen, picks a shortlist, and only the components on it are scored in full.
"""

import functools
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from scalegmrf.imaging.epll import patch_kernels
from scalegmrf.imaging.epll.lattice import batches, lattice, period_for
from scalegmrf.imaging.spectra import Filters, Screen, Spectra, filters_at, screen_at

_PATCHES_PER_TASK = 4096  # enough that a task outweighs the cost of handing it to a thread
_PATCHES_PER_SCREEN = 256  # few enough that their features stay in the cache
_SCREEN_MARGIN = 12.0
"""In nats: the screen passes on no component that it finds this much worse than its best."""
_LEAST_SHARE = 0.1
"""A component with less posterior weight, relative to the best, is not worth a filter."""
_SMALLEST_NOISE = 1e-8  # keeps the filters finite where a component has no variance


@dataclass(frozen=True)
class Effort:
    """How closely the patch step is computed."""

    overlap: float | None
    """About how many patches cover each pixel. None takes every patch inside the image."""
    shortlist: int | None
    """How many components the screen passes on for each patch. None scores them all."""
    flatten_below: float
    """Eigenvalues under this multiple of the noise variance are replaced by their mean."""
    temperature: float = 0.0
    """0 filters a patch by its best component alone, and 1 by their posterior mean."""
    taper: float = 0.0
    """The Kaiser window that overlapping patches are averaged with; 0 is flat."""


@dataclass(frozen=True)
class PatchStep:
    """A prior, an effort, and the threads to spend it on."""

    spectra: Spectra
    effort: Effort
    pool: Executor

    def __call__(
        self,
        image: np.ndarray,
        noise: float,
        turn: int,
        origin: tuple[int, int] = (0, 0),
        *,
        wanted: np.ndarray | None = None,
    ) -> np.ndarray:
        """Filter ``image`` (height, width, channels), whose noise has variance ``noise``.

        Each ``turn`` takes another set of patches. ``origin`` is the image's place in a larger
        one, so that tiles agree on the set. Patches that hold no ``wanted`` pixel are left out.
        """
        spectra, effort = self.spectra, self.effort
        height, width, channels = image.shape
        size = spectra.patch_shape[0]
        noise = max(noise, _SMALLEST_NOISE)
        pending = self.pool.submit(screen_at, spectra, noise) if effort.shortlist else None
        filters = filters_at(spectra, noise, effort.flatten_below)
        # Mirroring lets a sparse set of patches cover the border as evenly as the rest.
        pad = size - 1 if effort.overlap or min(height, width) < size else 0
        padded = np.pad(image, ((pad, pad), (pad, pad), (0, 0)), "symmetric")
        period = period_for(size, effort.overlap) if effort.overlap else 1
        taken = lattice([side - size + 1 for side in padded.shape[:2]], period, turn, origin)
        if wanted is not None:
            taken &= _any_in_patch(np.pad(wanted, pad, "symmetric"), size)
        corners = np.argwhere(taken) * (1, channels)
        flat = padded.reshape(len(padded), -1)

        screen = pending.result() if pending else None
        task = functools.partial(self._filter, flat, screen, filters)
        sums = np.zeros((2, *flat.shape), np.float32)
        for top, strips in self.pool.map(task, batches(corners, _PATCHES_PER_TASK)):
            sums[:, top : top + strips.shape[1]] += strips
        changes, weights = sums.reshape(2, *padded.shape)[:, pad : pad + height, pad : pad + width]
        return image + changes / np.maximum(weights, np.finfo(np.float32).tiny)

    def _filter(
        self, image: np.ndarray, screen: Screen | None, filters: Filters, corners: np.ndarray
    ) -> tuple[int, np.ndarray]:
        """The top row that these patches touch, and their summed changes and weights from there."""
        spectra = self.spectra
        size, _, channels = spectra.patch_shape
        blocks = np.empty((len(corners), size, size * channels), np.float32)
        patch_kernels.cut_patches(image, corners, blocks)
        patches = blocks.reshape(len(corners), -1)
        if spectra.remove_mean:
            constants = np.tile(np.eye(channels, dtype=np.float32), size**2)
            patches -= (patches @ constants.T / size**2) @ constants

        chosen = self._candidates(patches, screen)
        shares = np.zeros(chosen.shape, np.float32)
        components = spectra.means, spectra.axes, filters.ranks
        if chosen.shape[1] > 1:
            densities = filters.curvatures, filters.tail_curvatures, filters.offsets
            patch_kernels.component_costs(patches, chosen, *components, *densities, shares)
        patch_kernels.share_out(shares, chosen, self.effort.temperature, _LEAST_SHARE)
        changes = np.zeros_like(patches)
        wiener = filters.gains, filters.tail_gains
        patch_kernels.filter_patches(patches, chosen, shares, *components, *wiener, changes)

        top = corners[0, 0]
        strips = np.zeros((2, corners[-1, 0] - top + size, image.shape[1]), np.float32)
        window = patch_kernels.taper(size, channels, self.effort.taper)
        patch_kernels.add_patches(
            changes.reshape(blocks.shape), corners - (top, 0), window, *strips
        )
        return top, strips

    def _candidates(self, patches: np.ndarray, screen: Screen | None) -> np.ndarray:
        """(m, length): the components worth scoring for each patch, padded with -1."""
        n_components, n_leading = self.spectra.leading_variances.shape
        if screen is None or self.effort.shortlist is None:
            return np.tile(np.arange(n_components, dtype=np.int32), (len(patches), 1))
        chosen = np.empty((len(patches), self.effort.shortlist), np.int32)
        for start in range(0, len(patches), _PATCHES_PER_SCREEN):
            rows = slice(start, start + _PATCHES_PER_SCREEN)
            coordinates = self.spectra.basis @ patches[rows].T
            features = np.empty((screen.quadratic.shape[1], coordinates.shape[1]), np.float32)
            patch_kernels.quadratic_features(coordinates, n_leading, features)
            costs = screen.quadratic @ features
            costs += screen.offsets
            if screen.linear is not None:
                costs += screen.linear @ coordinates
            patch_kernels.shortlist(costs, _SCREEN_MARGIN, chosen[rows])
        return chosen


def _any_in_patch(flags: np.ndarray, size: int) -> np.ndarray:
    for axis in (0, 1):
        flags = np.lib.stride_tricks.sliding_window_view(flags, size, axis).max(axis=-1)
    return flags
