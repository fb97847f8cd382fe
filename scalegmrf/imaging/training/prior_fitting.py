"""Fit a prior to patches."""

import math
import os
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import zarr
from sklearn.utils import check_scalar

from scalegmrf.em.floors import NoiseVariance
from scalegmrf.engine.rows.interface import Rows, as_rows
from scalegmrf.errors import warn
from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.imaging.pixels import WORKING_RANGE, Scale, check_patch_shape
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.training.patch_store import read_geometry
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.precision.known_support import KnownSupport
from scalegmrf.storage.locations import StorageOptions
from scalegmrf.storage.stores import open_array
from scalegmrf.support import grid_support

# Without their means, patches have a singular covariance. 8-bit rounding sets the natural floor.
_ROUNDING_VARIANCE = 1 / 12
_TOLERANCE_PER_VALUE = 0.02 / 192  # 0.02 nats for an 8×8 colour patch
# d parameters overfit N patches by d / 2N nats. A step that gains far less is no use on new ones.
_TOLERANCE_PER_OVERFIT = 0.2
_ROWS_INSPECTED = 4096  # for the range of their values; the first chunk or so
_ROWS_IN_CACHE = 256


def fit_patch_prior(
    patches: Any,
    n_components: int = 200,
    *,
    precision: PrecisionModel | None = None,
    data_range: float | None = None,
    storage_options: StorageOptions = None,
    **mixture_options: Any,
) -> PatchPrior:
    """Fit a mixture to patches, scaled to 0–255 and less the mean of each channel.

    Parameters
    ----------
    patches : a store from ``extract_patches``, or its path or URL. Any other array or store
        works if it is (N, size, size), (N, size, size, channels), or one of those flattened.
    n_components : K
    precision : the model of each precision matrix; by default, a 5 × 5 window
    data_range : the value of white, if it is not the dtype's largest, or 1 for floats
    storage_options : passed to fsspec for a URL
    **mixture_options : passed to ``GMRFMixture``. The defaults differ in ``zero_mean=True``,
        ``reg_covar=1/12``, and ``tol``: 0.02 nats for each 192 values in a patch, or a fifth of
        what K windows overfit so many patches by, if that is more.
        ``reg_covar`` stands for noise in the patches, so the E-step allows for it too.

    Examples
    --------
    >>> import skimage.data, skimage.util
    >>> patches = skimage.util.view_as_blocks(skimage.data.camera(), (4, 4)).reshape(-1, 4, 4)
    >>> fit_patch_prior(patches, n_components=2, random_state=0).patch_shape
    (4, 4, 1)
    """
    check_scalar(n_components, "n_components", Integral, min_val=1)
    allow_missing_chunks = mixture_options.get("allow_missing_chunks", False)
    rows, shape, stored_range = open_patches(patches, storage_options, allow_missing_chunks)
    scale = Scale.of(
        np.dtype(rows.values.dtype), stored_range if data_range is None else data_range
    )
    if stored_range is None:
        first = np.asarray(rows.values[:_ROWS_INSPECTED])
        low, high = float(first.min()), float(first.max())
        # The fit itself reports a value that is not finite, with its row.
        if math.isfinite(high - low) and (complaint := scale.complaint(low, high)):
            warn(complaint)

    window = grid_support(shape, window=5)
    n_parameters = (window.n_edges + rows.n_columns) * n_components
    overfit = n_parameters / (2 * rows.n_rows)
    defaults: dict[str, Any] = {
        "zero_mean": True,
        "reg_covar": _ROUNDING_VARIANCE,
        "tol": max(_TOLERANCE_PER_VALUE * rows.n_columns, _TOLERANCE_PER_OVERFIT * overfit),
    }
    options = defaults | mixture_options
    if isinstance(options["reg_covar"], Real):
        options["reg_covar"] = NoiseVariance(options["reg_covar"])
    mixture = GMRFMixture(
        n_components=n_components,
        precision=KnownSupport(window) if precision is None else precision,
        storage_options=storage_options,
        **options,
    )
    return PatchPrior(mixture.fit(rows.map(_Centring(shape[2], scale))), shape, WORKING_RANGE)


def open_patches(
    patches: Any, storage_options: StorageOptions = None, allow_missing_chunks: bool = False
) -> tuple[Rows, tuple[int, int, int], float | None]:
    """The rows, the shape of a patch, and the value of white if the store records it."""
    geometry = None
    if isinstance(patches, str | os.PathLike | zarr.Array | zarr.Group):
        patches = open_array(patches, storage_options)
        geometry = read_geometry(patches)
    rows = as_rows(patches, allow_missing_chunks=allow_missing_chunks)
    if geometry is None:
        return rows, check_patch_shape(_patch_shape(rows)), None
    return rows, check_patch_shape(geometry.patch_shape), geometry.data_range


@dataclass(frozen=True)
class _Centring:
    """Turns stored patches into the rows that the mixture models, inside each task."""

    n_channels: int
    scale: Scale

    def __call__(self, block: np.ndarray) -> np.ndarray:
        values = self.scale.to_working(block)
        n_pixels = values.shape[1] // self.n_channels
        constants = np.tile(np.eye(self.n_channels, dtype=np.float32), n_pixels)
        for start in range(0, len(values), _ROWS_IN_CACHE):
            rows = values[start : start + _ROWS_IN_CACHE]
            rows -= (rows @ constants.T / n_pixels) @ constants
        return values


def _patch_shape(rows: Rows) -> tuple[int, ...]:
    shape = tuple(rows.values.shape[1:])
    if len(shape) > 1:
        return shape
    # No square is three times another, so the length of a row tells grey from RGB.
    for channels in (1, 3):
        size = math.isqrt(shape[0] // channels)
        if size * size * channels == shape[0]:
            return size, size, channels
    raise ValueError(f"rows of {shape[0]} values are not square patches of 1 or 3 channels")
