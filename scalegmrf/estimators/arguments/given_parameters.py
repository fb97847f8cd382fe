"""Parameters that the user gives, as a start, to hold fixed, or as a whole model."""

from dataclasses import replace
from typing import Any

import numpy as np

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.tails import Tails, with_degrees
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.fitting.settings import Start
from scalegmrf.limits import check_size
from scalegmrf.precision.base import PrecisionModel

# With fewer, random rows overflow. With more, a Student t is a Gaussian to rounding.
_FEWEST_DEGREES, _MOST_DEGREES = 0.1, 1e16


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


def given_tails(value: Any, n_components: int) -> Tails | None:
    """What ``degrees_of_freedom=`` asks for; None for Gaussians."""
    if value is None:
        return None
    if isinstance(value, str) and value == "auto":
        return Tails()
    degrees = np.asarray(value)
    is_numeric = degrees.dtype.kind in "iuf" and degrees.shape in ((), (n_components,))
    if not is_numeric or not ((degrees >= _FEWEST_DEGREES) & (degrees <= _MOST_DEGREES)).all():
        raise ValueError(
            f'degrees_of_freedom must be None for Gaussians, "auto" to learn it, or a number from '
            f"{_FEWEST_DEGREES:g} to {_MOST_DEGREES:g} (or one for each of the {n_components} "
            f"component(s)), not {value!r}."
        )
    return Tails.of(degrees.ravel())


def given_parameters(
    weights: Any,
    means: Any,
    precisions: Any,
    covariances: Any,
    model: PrecisionModel,
    degrees_of_freedom: Any = None,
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
    components = _components(matrices, name, model, n_components, n, invert=precisions is None)
    if tails := given_tails(degrees_of_freedom, n_components):
        components = _as_student_t(components, tails, from_covariances=precisions is None)
    start = Start(
        _weights(weights, "weights", n_components),
        _array(means, "means", (n_components, n)).copy(),
        components,
    )
    parameters = start.whole()
    assert parameters is not None
    return parameters


def compact_shape(model: PrecisionModel, n_components: int, n: int) -> tuple[int, ...]:
    """The shape that scikit-learn gives to the precisions of such a model."""
    each = model.compact_shape(n)
    return each if model.is_tied else (n_components, *each)


def _as_student_t(
    components: tuple[Component, ...], tails: Tails, *, from_covariances: bool
) -> tuple[Component, ...]:
    if tails.held is None:
        raise ValueError(
            'There are no rows from which to learn degrees_of_freedom="auto". Give the numbers.'
        )
    degrees = tails.before_step(None, len(components))
    if from_covariances:
        if degrees.min() <= 2:
            raise ValueError(
                "A Student t with at most 2 degrees of freedom has no covariance. Give the "
                "inverses of the scale matrices as precisions."
            )
        components = tuple(map(Component.scaled, components, degrees / (degrees - 2)))
    return with_degrees(components, degrees)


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
