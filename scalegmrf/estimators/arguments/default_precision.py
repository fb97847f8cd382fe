"""What ``precision=None`` stands for, and how its settings are reached by ``set_params``."""

from typing import Any

from scalegmrf.precision.adaptive_graph import AdaptiveGraph
from scalegmrf.precision.debiased import DebiasedGlasso


def with_default_precision(current: Any, params: dict[str, Any]) -> dict[str, Any]:
    """``params``, with a model to receive any ``precision__name`` if ``precision`` is None.

    That model is ``AdaptiveGraph``, or ``DebiasedGlasso`` for the settings that only it has. So a
    grid search can vary either kind of setting on a default estimator.
    """
    names = {key.removeprefix("precision__") for key in params if key.startswith("precision__")}
    if not names or params.get("precision", current) is not None:
        return params
    is_penalised = names <= DebiasedGlasso().get_params().keys()
    return params | {"precision": DebiasedGlasso() if is_penalised else AdaptiveGraph()}
