"""Opening a model file of any kind."""

from typing import Any

from scalegmrf.errors import FormatError
from scalegmrf.estimators.persistence import from_record
from scalegmrf.storage.archive import interpreting, read_record
from scalegmrf.storage.locations import Location, StorageOptions, redact


def load(path: Location, *, storage_options: StorageOptions = None) -> Any:
    """The ``GMRFMixture``, ``GMRF``, ``GaussianMixture`` or ``PatchPrior`` at a path or URL.

    Loading never runs code. A file that is damaged, foreign or from a newer release raises
    ``FormatError``.

    Examples
    --------
    >>> import tempfile
    >>> from scalegmrf import GMRFMixture
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     GMRFMixture().fit([[0.0], [2.0]]).save(f"{folder}/model.npz")
    ...     load(f"{folder}/model.npz").means_
    array([[1.]])
    """
    record = read_record(path, storage_options)
    with interpreting(path):
        if record.kind == "mixture":
            return from_record(record)
        if record.kind == "gaussian":
            from scalegmrf.estimators.gaussian import GMRF

            return GMRF._from_record(record)
        if record.kind == "gaussian_mixture":
            from scalegmrf.estimators.drop_in.estimator import GaussianMixture

            return GaussianMixture._from_record(record)
        if record.kind == "prior":
            from scalegmrf.imaging.prior import PatchPrior

            return PatchPrior._from_record(record)
    remedy = (
        "Repeat the call that wrote it to finish the fit, or add max_iter=0 to take it as it is."
        if record.kind == "checkpoint"
        else "Upgrade scalegmrf."
    )
    raise FormatError(f"{redact(path)} holds a {record.kind}, not a model. {remedy}")
