"""A fitted ``GMRFMixture`` to and from a record, for the files that hold one."""

from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.estimators.records.models import unpack_model
from scalegmrf.storage.archive import Record


def to_record(mixture: GMRFMixture) -> Record:
    """Of kind "mixture". Other kinds of model file add to it."""
    return mixture._record()


def from_record(record: Record) -> GMRFMixture:
    """Call it under ``archive.interpreting``, which words the errors for a damaged record."""
    return GMRFMixture._of_parts(*unpack_model(record))
