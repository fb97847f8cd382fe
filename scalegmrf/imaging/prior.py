"""A mixture over image patches, with what is needed to apply it to an image.

The estimators are imported late, because scikit-learn would double the time that the command takes
on a small image, and restoring with a bundled prior needs only its spectra.
"""

import math
import threading
from concurrent.futures import Executor
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.errors import FormatError
from scalegmrf.imaging.pixels import WORKING_RANGE, Ranges, check_patch_shape, check_ranges
from scalegmrf.imaging.spectra import Spectra, decompose
from scalegmrf.imaging.spectra_cache import cached_spectra
from scalegmrf.scalar_checks import check_number
from scalegmrf.storage.archive import Record, interpreting, read_record, write_record
from scalegmrf.storage.locations import Location, StorageOptions, redact

if TYPE_CHECKING:
    from sklearn.mixture import GaussianMixture

    from scalegmrf.estimators.mixture import GMRFMixture


@dataclass(frozen=True, eq=False)
class PatchPrior:
    """A prior for ``denoise``, ``inpaint`` and ``deblur``, as ``fit_patch_prior`` returns it.

    Attributes
    ----------
    mixture : a fitted GMRFMixture over patches, flattened in C order
    patch_shape : (size, size, channels), with 1 channel for grey, 3 for RGB, or any number
    data_range : the value of white in the mixture's units
    remove_mean : whether the mixture models patches less the mean of each channel
    held_out_scores : the ``score`` of any ``held_out`` patches after each pass of the fit, and then
        that of the finished prior. They are not saved.
    channel_ranges : for each channel, (black, white) in the units of the images that it was trained
        on, or None if those followed their dtype. Restoring applies it to images in such units.

    Examples
    --------
    >>> PatchPrior.bundled("gray").patch_shape
    (8, 8, 1)
    """

    mixture: "GMRFMixture"
    patch_shape: tuple[int, int, int]
    data_range: float = WORKING_RANGE
    remove_mean: bool = True
    held_out_scores: tuple[float, ...] = ()
    channel_ranges: Ranges | None = None

    def __post_init__(self) -> None:
        from sklearn.utils.validation import check_is_fitted

        from scalegmrf.estimators.mixture import GMRFMixture

        if not isinstance(self.mixture, GMRFMixture):
            raise TypeError(f"mixture must be a GMRFMixture, not {type(self.mixture).__name__}")
        check_is_fitted(self.mixture)
        _gaussians_of(self)
        object.__setattr__(self, "patch_shape", check_patch_shape(self.patch_shape))
        if math.prod(self.patch_shape) != self.mixture.n_features_in_:
            raise ValueError(
                f"patches of shape {self.patch_shape} have {math.prod(self.patch_shape)} values, "
                f"but the mixture was fitted on {self.mixture.n_features_in_}"
            )
        check_number("data_range", self.data_range, positive=True)
        if self.channel_ranges is not None:
            ranges = check_ranges(self.channel_ranges, self.patch_shape[2])
            object.__setattr__(self, "channel_ranges", ranges)

    @staticmethod
    def bundled(color: Literal["rgb", "gray"] = "rgb") -> "PatchPrior":
        """A fresh copy of a prior that comes with the package."""
        if color not in ("rgb", "gray"):
            raise ValueError(f"color must be 'rgb' or 'gray', not {color!r}")
        with resources.as_file(resources.files(__package__) / "priors" / f"{color}.npz") as path:
            return read_prior(path)

    def score(
        self,
        patches: Any,
        *,
        data_range: float | None = None,
        storage_options: StorageOptions = None,
    ) -> float:
        """The mean log-density of patches, in nats. Higher is better.

        The patches are scaled to the prior's ``data_range``, and lose their channels' means if the
        prior's did. The density is that within the subspace which they then occupy, so priors of
        one patch shape and range compare fairly, whatever their supports.

        Parameters
        ----------
        patches : a store from ``extract_patches``, or anything else that ``fit_patch_prior`` takes
        data_range : the value of white in the patches, if it is not the one that their store
            records, their dtype's largest, or 1 for floats
        storage_options : passed to fsspec for a URL

        Examples
        --------
        >>> prior, flat = PatchPrior.bundled("gray"), np.full((1, 8, 8), 0.5)
        >>> prior.score(flat) > prior.score(flat + np.eye(8) / 10)
        True
        """
        from scalegmrf.imaging.patch_density import Moments, score_in_subspace
        from scalegmrf.imaging.patch_rows import open_patches

        opened, mixture = (
            open_patches(patches, data_range, storage_options, like=self),
            _gaussians_of(self),
        )
        rows = opened.rows(self.data_range, self.remove_mean)
        if not self.remove_mean:
            return mixture.score(rows)
        moments = Moments(mixture.weights_, mixture.means_, mixture.covariances_)
        return score_in_subspace(moments, rows, self.patch_shape[2])

    def to_sklearn(self) -> "GaussianMixture":
        """A scikit-learn mixture over raw patches: rows in C order, from 0 to ``data_range``.

        A prior says nothing of the means that it removes. Here each channel's mean is an
        independent Gaussian, with the mean and variance of values spread evenly over the range.

        Examples
        --------
        >>> PatchPrior.bundled("gray").to_sklearn().means_[0, :3]
        array([127.5, 127.5, 127.5])
        """
        from scalegmrf.imaging.patch_density import Moments

        mixture, white = _gaussians_of(self), self.data_range
        if not self.remove_mean:
            return mixture.to_sklearn()
        moments = Moments(mixture.weights_, mixture.means_, mixture.covariances_)
        raw = moments.with_channel_means(self.patch_shape[2], white / 2, white**2 / 12)
        return raw.mixture().to_sklearn()

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write one file, atomically and without pickles, that ``scalegmrf.load`` reads."""
        from scalegmrf.estimators.persistence import to_record

        model = to_record(self.mixture)
        patches: dict[str, Any] = {
            "patch_shape": list(self.patch_shape),
            "data_range": float(self.data_range),
            "remove_mean": bool(self.remove_mean),
        }
        version = model.version
        if self.channel_ranges is not None:  # An older reader would apply it in other units.
            patches["channel_ranges"], version = self.channel_ranges, max(version, 2)
        record = Record("prior", {**model.meta, "patches": patches}, model.arrays, version)
        write_record(path, record, overwrite=overwrite, storage_options=storage_options)

    @classmethod
    def _from_record(cls, record: Record) -> "PatchPrior":
        from scalegmrf.estimators.persistence import from_record

        patches = record.meta["patches"]
        return cls(
            from_record(record),
            patches["patch_shape"],
            patches["data_range"],
            patches["remove_mean"],
            channel_ranges=patches.get("channel_ranges"),
        )


STUDENT_T_REFUSAL = (
    "A patch prior must be Gaussian, since a Student t plus noise has no closed form with which to "
    "restore a patch. Leave degrees_of_freedom=None, or for a density alone use GMRFMixture."
)


def _gaussians_of(prior: PatchPrior) -> "GMRFMixture":
    """Its mixture, which may have been refitted since the prior was made."""
    if np.isfinite(prior.mixture.degrees_of_freedom_).any():
        raise ValueError(STUDENT_T_REFUSAL)
    return prior.mixture


def read_prior(path: Location) -> PatchPrior:
    """Like ``scalegmrf.load``, but for nothing else than a prior."""
    record = read_record(path)
    if record.kind != "prior":
        raise FormatError(
            f"{redact(path)} holds a {record.kind}, not a patch prior; make one with "
            "fit_patch_prior (scalegmrf fit)"
        )
    with interpreting(path):
        return PatchPrior._from_record(record)


_spectra: WeakKeyDictionary[PatchPrior, tuple[bytes, Spectra]] = WeakKeyDictionary()
_bundled_spectra: dict[str, Spectra] = {}
_spectra_lock = threading.RLock()


def bundled_spectra(n_channels: int, pool: Executor) -> Spectra:
    """Those of the bundled prior for 1 or 3 channels, which all restorations share."""
    color: Literal["rgb", "gray"] = "rgb" if n_channels == 3 else "gray"
    with _spectra_lock:
        if color not in _bundled_spectra:
            file = Path(__file__).with_name("priors") / f"{color}.npz"
            _bundled_spectra[color] = cached_spectra(
                file, lambda: spectra_of(PatchPrior.bundled(color), pool)
            )
        return _bundled_spectra[color]


def spectra_of(prior: PatchPrior, pool: Executor, gains: ArrayLike = 1.0) -> Spectra:
    """Computed on first use, and again if the prior's mixture has been refitted since.

    They are those of patches whose channels were multiplied by ``gains``, to within 5%.
    """
    mixture, (size, _, n_channels) = _gaussians_of(prior), prior.patch_shape
    # Rounding lets planes whose noise is much the same share one decomposition.
    rounded = np.exp(np.log(np.broadcast_to(gains, n_channels)).round(1))
    state = np.r_[mixture.weights_, mixture.lower_bound_, rounded].tobytes()
    with _spectra_lock:
        if prior not in _spectra or _spectra[prior][0] != state:
            units = np.tile(prior.data_range / WORKING_RANGE / rounded, size**2)
            covariances = mixture.covariances_ / np.outer(units, units)
            moments = mixture.weights_, mixture.means_ / units, covariances
            _spectra[prior] = state, decompose(*moments, prior.patch_shape, prior.remove_mean, pool)
        return _spectra[prior][1]
