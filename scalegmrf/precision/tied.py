"""One precision matrix for all the components."""

from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.dense import Dense
from scalegmrf.support import Support


class Tied(PrecisionModel):
    """The components differ in their means alone: scikit-learn's ``covariance_type="tied"``.

    The one precision matrix is estimated from the scatter of all the rows about their own
    components' means. A row meets it once, however many components there are.

    Parameters
    ----------
    precision : a precision model
        How to estimate it, such as ``KnownSupport(support)``. The default is ``Dense()``.

    Examples
    --------
    >>> from scalegmrf import GMRFMixture
    >>> X = [[-1.0], [1.0], [97.0], [103.0]]
    >>> GMRFMixture(2, precision=Tied(), random_state=0).fit(X).variances_.round(3)
    array([[5.],
           [5.]])
    """

    def __init__(self, precision: PrecisionModel | None = None) -> None:
        self.precision = precision

    @property
    def is_tied(self) -> bool:
        return True

    @property
    def is_diagonal(self) -> bool:
        return self._model.is_diagonal

    @property
    def promised_rate(self) -> float | None:
        return self._model.promised_rate

    def caveat(self, state: dict[str, np.ndarray]) -> str | None:
        return self._model.caveat(state)

    def check(self, n_features: int, n_components: int) -> None:
        model = self._model
        if not isinstance(model, PrecisionModel) or model.is_tied:
            raise TypeError(
                f"Tied takes another precision model, as in Tied(KnownSupport(support)), not "
                f"{model!r}."
            )
        if not model.treats_components_alike():
            raise ValueError("Tied components share one support. Give one, not a list.")
        model.check(n_features, 1)

    def pattern(self, n_features: int) -> Support | None:
        return self._model.pattern(n_features)

    def compact_shape(self, n_features: int) -> tuple[int, ...]:
        return self._model.compact_shape(n_features)

    def for_search(self) -> PrecisionModel:
        model = self._model
        stand_in = model.for_search()
        return self if stand_in is model else Tied(stand_in)

    def pool(self, problems: Sequence[Problem]) -> dict[str, np.ndarray]:
        return self._model.pool(problems)

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        return self._model.estimate(problems, device)

    @property
    def _model(self) -> PrecisionModel:
        return Dense() if self.precision is None else self.precision
