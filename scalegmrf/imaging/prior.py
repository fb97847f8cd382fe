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
from typing import TYPE_CHECKING, Literal
from weakref import WeakKeyDictionary

import numpy as np

from scalegmrf.errors import FormatError
from scalegmrf.imaging.pixels import WORKING_RANGE, check_patch_shape
from scalegmrf.imaging.spectra import Spectra, decompose
from scalegmrf.imaging.spectra_cache import cached_spectra
from scalegmrf.scalar_checks import check_number
from scalegmrf.storage.archive import Record, interpreting, read_record, write_record
from scalegmrf.storage.locations import Location, StorageOptions, redact

if TYPE_CHECKING:
    from scalegmrf.estimators.mixture import GMRFMixture


@dataclass(frozen=True, eq=False)
class PatchPrior:
    """A prior for ``denoise``, ``inpaint`` and ``deblur``, as ``fit_patch_prior`` returns it.

    Attributes
    ----------
    mixture : a fitted GMRFMixture over patches, flattened in C order
    patch_shape : (size, size, channels), with 1 channel for grey and 3 for RGB
    data_range : the value of white in the mixture's units
    remove_mean : whether the mixture models patches less the mean of each channel

    Examples
    --------
    >>> PatchPrior.bundled("gray").patch_shape
    (8, 8, 1)
    """

    mixture: "GMRFMixture"
    patch_shape: tuple[int, int, int]
    data_range: float = WORKING_RANGE
    remove_mean: bool = True

    def __post_init__(self) -> None:
        from sklearn.utils.validation import check_is_fitted

        from scalegmrf.estimators.mixture import GMRFMixture

        if not isinstance(self.mixture, GMRFMixture):
            raise TypeError(f"mixture must be a GMRFMixture, not {type(self.mixture).__name__}")
        check_is_fitted(self.mixture)
        object.__setattr__(self, "patch_shape", check_patch_shape(self.patch_shape))
        if math.prod(self.patch_shape) != self.mixture.n_features_in_:
            raise ValueError(
                f"patches of shape {self.patch_shape} have {math.prod(self.patch_shape)} values, "
                f"but the mixture was fitted on {self.mixture.n_features_in_}"
            )
        check_number("data_range", self.data_range, positive=True)

    @staticmethod
    def bundled(color: Literal["rgb", "gray"] = "rgb") -> "PatchPrior":
        """A fresh copy of a prior that comes with the package."""
        if color not in ("rgb", "gray"):
            raise ValueError(f"color must be 'rgb' or 'gray', not {color!r}")
        with resources.as_file(resources.files(__package__) / "priors" / f"{color}.npz") as path:
            return read_prior(path)

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write one file, atomically and without pickles, that ``scalegmrf.load`` reads."""
        from scalegmrf.estimators.persistence import to_record

        model = to_record(self.mixture)
        patches = {
            "patch_shape": list(self.patch_shape),
            "data_range": float(self.data_range),
            "remove_mean": bool(self.remove_mean),
        }
        record = Record("prior", {**model.meta, "patches": patches}, model.arrays)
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
        )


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


def spectra_of(prior: PatchPrior, pool: Executor) -> Spectra:
    """Computed on first use, and again if the prior's mixture has been refitted since."""
    mixture = prior.mixture
    state = np.append(mixture.weights_, mixture.lower_bound_).tobytes()
    with _spectra_lock:
        if prior not in _spectra or _spectra[prior][0] != state:
            unit = prior.data_range / WORKING_RANGE
            moments = mixture.weights_, mixture.means_ / unit, mixture.covariances_ / unit**2
            _spectra[prior] = state, decompose(*moments, prior.patch_shape, prior.remove_mean, pool)
        return _spectra[prior][1]
