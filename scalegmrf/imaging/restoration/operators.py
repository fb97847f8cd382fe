"""Check a caller's operator and measurement, and restate them in real numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

_N_PROBES = 4
# Single precision and interpolated transforms stay far below this, and mistakes far above.
_MOST_ADJOINT_ERROR = 0.02

_Product = Callable[[np.ndarray], np.ndarray]


def in_real_numbers(
    measured: ArrayLike, operator: Any, shape: tuple[int, ...], is_complex: bool
) -> tuple[LinearOperator, np.ndarray]:
    """A real operator and the values that it should give, without rows that measure nothing.

    A complex vector becomes its real parts followed by its imaginary parts. That goes for the
    values if they are complex, and for the image if ``is_complex``.
    """
    values = _as_values(measured)
    linear = _as_operator(operator, shape, len(values))
    rng = np.random.default_rng(0)
    forward, adjoint = linear.matvec, linear.rmatvec
    if not np.iscomplexobj(forward(rng.standard_normal(linear.shape[1]))):
        if values.imag.any() and not is_complex:
            raise ValueError(
                "measured is complex, but the operator makes real values of a real image; "
                "give dtype=complex for a complex image, or pass measured.real"
            )
        values = values if is_complex else values.real
        forward, adjoint = _by_parts(forward), _by_parts(adjoint)
    else:
        # Some operators make their result in the dtype of what they are given.
        adjoint = lambda vector: linear.rmatvec(vector.astype(complex))  # noqa: E731
    has_phase = np.iscomplexobj(values)
    values, size = _split(values, has_phase), linear.shape[1] * (1 + is_complex)

    def measure(image: np.ndarray) -> np.ndarray:
        return _split(forward(_joined(image, is_complex)), has_phase)

    seen = measure(rng.standard_normal(size))
    if not (np.isfinite(seen).all() and seen.any()):
        raise ValueError("the operator must give finite values that are not all zero")
    # Rows of zeros, as in a masked Fourier transform, would pass for measurements without noise.
    live = np.flatnonzero(seen)

    def spread(residual: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(values))
        whole[live] = residual
        return _split(adjoint(_joined(whole, has_phase)), is_complex)

    real = LinearOperator((len(live), size), lambda x: measure(x)[live], spread, dtype=float)
    _check_adjoint(real, rng)
    return real, values[live]


def _as_values(measured: ArrayLike) -> np.ndarray:
    values = np.asarray(measured).ravel()
    if values.dtype.kind not in "buifc":
        raise TypeError(f"measured must be an array of numbers, not of {values.dtype}")
    if np.ma.is_masked(measured) or not np.isfinite(values).all():
        raise ValueError(
            "measured holds NaN, infinity or masked values; leave them out, "
            "together with their rows of the operator"
        )
    return values


def _as_operator(operator: Any, shape: tuple[int, ...], n_values: int) -> LinearOperator:
    if len(getattr(operator, "shape", ())) != 2:
        raise TypeError(
            "operator must be a matrix, a SciPy LinearOperator or a PyLops operator, not "
            f"{operator!r:.60}; wrap two functions as LinearOperator(shape, forward, adjoint)"
        )
    if tuple(operator.shape) != (wanted := (n_values, math.prod(shape))):
        raise ValueError(
            f"the operator has shape {tuple(map(int, operator.shape))}, but {n_values} measured "
            f"values of an image of shape {shape} need {wanted}"
        )
    if sparse.issparse(operator):
        return aslinearoperator(operator.tocsr())
    if not hasattr(operator, "matvec"):
        matrix = np.asarray(operator)
        return aslinearoperator(matrix.astype(np.result_type(matrix, float), copy=False))
    dims = tuple(map(int, getattr(operator, "dims", ())))
    if dims != shape and sorted(dims) == sorted(shape):
        raise ValueError(f"the operator takes images of shape {dims}, but shape is {shape}")
    return aslinearoperator(operator)


def _check_adjoint(operator: LinearOperator, rng: np.random.Generator) -> None:
    """The dot test: ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ for random x and y."""
    images = rng.standard_normal((_N_PROBES, operator.shape[1]))
    values = rng.standard_normal((_N_PROBES, operator.shape[0]))
    left = np.array([values @ operator.matvec(image) for image in images]).T
    try:
        right = np.array([images @ operator.rmatvec(vector) for vector in values])
    except NotImplementedError as error:
        raise ValueError("the operator has no adjoint; give it an rmatvec") from error
    allowed = _MOST_ADJOINT_ERROR * np.linalg.norm(left)
    if np.linalg.norm(right - left) <= allowed:
        return
    factor = np.vdot(left, right) / np.vdot(left, left)
    if np.linalg.norm(right - factor * left) < abs(factor) * allowed:
        raise ValueError(
            f"the operator's rmatvec is {factor:.4g} times its adjoint; divide it by that. "
            "The adjoint of an FFT is its inverse only with norm='ortho'"
        )
    raise ValueError(
        "the operator's rmatvec is not the adjoint of its matvec: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by "
        f"{np.linalg.norm(right - left) / np.linalg.norm(left):.0%} for random x and y. It must be "
        "the conjugate transpose, borders included, and not an inverse"
    )


def _by_parts(product: _Product) -> _Product:
    """A real operator's product, which might drop the imaginary part if it were given one."""
    return lambda x: product(x.real) + 1j * product(x.imag) if np.iscomplexobj(x) else product(x)


def _split(vector: np.ndarray, is_complex: bool) -> np.ndarray:
    return np.concatenate([vector.real, vector.imag] if is_complex else [vector.real], dtype=float)


def _joined(parts: np.ndarray, is_complex: bool) -> np.ndarray:
    half = len(parts) // 2
    return parts[:half] + 1j * parts[half:] if is_complex else parts.astype(float)
