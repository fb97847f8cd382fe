"""Fit a prior to patches."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from sklearn.utils import check_scalar

from scalegmrf.em.parameters import Parameters
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.fitting.watching import watching
from scalegmrf.imaging.patch_density import Moments, score_in_subspace
from scalegmrf.imaging.patch_rows import Patches, open_patches
from scalegmrf.imaging.pixels import WORKING_RANGE
from scalegmrf.imaging.prior import STUDENT_T_REFUSAL, PatchPrior
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.precision.known_support import KnownSupport
from scalegmrf.storage.locations import StorageOptions
from scalegmrf.support import grid_support

# Without their means, patches have a singular covariance. 8-bit rounding sets the natural floor.
_ROUNDING_VARIANCE = 1 / 12
_TOLERANCE_PER_VALUE = 0.02 / 192  # 0.02 nats for an 8×8 colour patch
# d parameters overfit N patches by d / 2N nats. A step that gains far less is no use on new ones.
_TOLERANCE_PER_OVERFIT = 0.2


def fit_patch_prior(
    patches: Any,
    n_components: int = 200,
    *,
    precision: PrecisionModel | None = None,
    data_range: float | None = None,
    held_out: Any = None,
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
    held_out : other patches, in any of those forms. Their ``PatchPrior.score`` after each pass is
        shown with the progress, and kept as ``held_out_scores``. It does not affect the fit.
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
    if mixture_options.get("degrees_of_freedom") is not None:
        raise ValueError(STUDENT_T_REFUSAL)
    allow_missing_chunks = mixture_options.get("allow_missing_chunks", False)
    training = open_patches(patches, data_range, storage_options, allow_missing_chunks)
    rows, shape, judge = training.rows(), training.patch_shape, None
    if held_out is not None:
        judge = _Judge(
            open_patches(held_out, data_range, storage_options, allow_missing_chunks, like=training)
        )

    window = grid_support(shape, window=5)
    n_parameters = (window.n_edges + rows.n_columns) * n_components
    overfit = n_parameters / (2 * rows.n_rows)
    defaults: dict[str, Any] = {
        "zero_mean": True,
        "reg_covar": _ROUNDING_VARIANCE,
        "tol": max(_TOLERANCE_PER_VALUE * rows.n_columns, _TOLERANCE_PER_OVERFIT * overfit),
    }
    options = defaults | mixture_options
    mixture = GMRFMixture(
        n_components=n_components,
        precision=KnownSupport(window) if precision is None else precision,
        storage_options=storage_options,
        **options,
    )
    mixture._noise_variance = mixture.reg_covar
    with nullcontext() if judge is None else watching(judge.look):
        mixture.fit(rows)
    if judge is not None:
        judge.record(Moments(mixture.weights_, mixture.means_, mixture.covariances_))
    scores = () if judge is None else tuple(judge.scores)
    return PatchPrior(
        mixture,
        shape,
        WORKING_RANGE,
        held_out_scores=scores,
        channel_ranges=training.channel_ranges,
    )


@dataclass
class _Judge:
    """Scores held-out patches as a fit goes."""

    patches: Patches
    scores: list[float] = field(default_factory=list)

    def record(self, moments: Moments) -> None:
        self.scores.append(
            score_in_subspace(moments, self.patches.rows(), self.patches.patch_shape[2])
        )

    def look(self, parameters: Parameters) -> str:
        covariances = Fitted(parameters, (), False).covariances
        self.record(Moments(parameters.weights, parameters.means, covariances))
        return f"held out {self.scores[-1]:.3f}"
