"""Parameters that the user gives, as a start, to hold fixed, or as a whole model."""

from dataclasses import replace
from typing import Any

import numpy as np

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.fitting.settings import Start
from scalegmrf.limits import check_size
from scalegmrf.precision.base import PrecisionModel


class GivenValueError(ValueError):
    """Given parameters have the wrong shape, or describe no mixture."""


def given_start(
    arguments: dict[str, Any], model: PrecisionModel, n_components: int, n: int
) -> Start:
    """From ``weights_init``, ``means_init`` and ``precisions_init``, each of which may be None."""
    weights, means, components = (
        arguments[f"{part}_init"] for part in ("weights", "means", "precisions")
    )
    if weights is not None:
        weights = _weights(weights, "weights_init", n_components)
    if means is not None:
        means = _array(means, "means_init", (n_components, n)).copy()
    if arguments["zero_mean"]:
        if means is not None and means.any():
            raise ValueError("zero_mean=True, but means_init is not zero. Drop one of the two.")
        means = np.zeros((n_components, n))
    if components is not None:
        components = _components(components, "precisions_init", model, n_components, n)
    return Start(weights, means, components)


def given_parameters(
    weights: Any, means: Any, precisions: Any, covariances: Any, model: PrecisionModel
) -> Parameters:
    """A whole mixture, from either its precisions or its covariances."""
    if (precisions is None) == (covariances is None):
        raise ValueError("Give either precisions or covariances, and not both.")
    if np.ndim(means) != 2 or np.size(means) == 0:
        raise ValueError(f"means must have the shape (components, columns), not {np.shape(means)}.")
    n_components, n = np.shape(means)
    check_size(n, n_components)
    model.check(n, n_components)
    name, matrices = (
        ("covariances", covariances) if precisions is None else ("precisions", precisions)
    )
    start = Start(
        _weights(weights, "weights", n_components),
        _array(means, "means", (n_components, n)).copy(),
        _components(matrices, name, model, n_components, n, invert=precisions is None),
    )
    parameters = start.whole()
    assert parameters is not None
    return parameters


def compact_shape(model: PrecisionModel, n_components: int, n: int) -> tuple[int, ...]:
    """The shape that scikit-learn gives to the precisions of such a model."""
    each = model.compact_shape(n)
    return each if model.is_tied else (n_components, *each)


def _array(value: Any, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value, np.float64)
    if array.shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise GivenValueError(f"{name} must have the shape {wanted}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise GivenValueError(f"{name} contains NaN or infinity.")
    return array


def _weights(value: Any, name: str, n_components: int) -> np.ndarray:
    weights = _array(value, name, (n_components,)).copy()
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-4:
        raise GivenValueError(
            f"{name} must be probabilities that sum to 1, but their least is "
            f"{weights.min():g} and their sum {weights.sum():g}."
        )
    return weights


@one_blas_thread()
def _components(
    value: Any, name: str, model: PrecisionModel, n_components: int, n: int, *, invert: bool = False
) -> tuple[Component, ...]:
    """Their means are zero."""
    array = _array(value, name, compact_shape(model, n_components, n), (n_components, n, n))
    if model.is_tied and array.ndim < 3:
        shared = _component(array, name, n, invert)
        return (shared, *[replace(shared, n_parameters=0)] * (n_components - 1))
    return tuple(_component(own, f"{name}[{k}]", n, invert) for k, own in enumerate(array))


def _component(matrix: np.ndarray, name: str, n: int, invert: bool) -> Component:
    """From an (n, n) matrix, its (n,) diagonal, or the one number all along that."""
    if matrix.ndim < 2:
        if matrix.min() <= 0:
            raise GivenValueError(f"{name} is not positive definite.")
        diagonal = np.full(n, 1 / matrix if invert else matrix)
        return Component.from_diagonal(np.zeros(n), diagonal, matrix.size)
    root = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-4 * np.outer(root, root)).any():
        raise GivenValueError(f"{name} is not symmetric.")
    try:
        component = Component.of(np.zeros(n), (matrix + matrix.T) / 2)
        return Component.of(np.zeros(n), component.covariance()) if invert else component
    except np.linalg.LinAlgError:
        raise GivenValueError(f"{name} is not positive definite.") from None
