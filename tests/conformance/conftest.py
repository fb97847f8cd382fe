import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning

from scalegmrf.precision.registry import MODELS
from tests.conformance.worked_example import WorkedExample


@pytest.fixture(autouse=True)
def _with_the_worked_example_listed(monkeypatch):
    """That is all that the manual asks of a new model."""
    monkeypatch.setitem(MODELS, WorkedExample.__name__, WorkedExample)
    warnings.simplefilter("ignore", ConvergenceWarning)
