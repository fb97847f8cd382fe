"""SciPy's BLAS and LAPACK for Numba kernels: in place, on blocks of arrays, without the GIL.

Matrices are float64 with contiguous rows. Fortran sees their transposes.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from scalegmrf.jit import kernel

PLAIN, TRANSPOSED, LOWER, UPPER = (ord(letter) for letter in "NTLU")


def _routine(library: str, name: str) -> Any:
    """A Fortran routine that takes one tuple of integers, floats and arrays."""
    # Linking by name rather than by address lets Numba cache the callers.
    symbol = f"scalegmrf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def typer(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    # Little-endian, so an int64 also serves as an int32 or a character.
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(
                cgutils.get_or_insert_function(builder.module, signature, symbol), pointers
            )
            return context.get_dummy_value()

        return types.none(arguments), generate

    return intrinsic(typer)


dgemm = _routine("blas", "dgemm")
dgemv = _routine("blas", "dgemv")
dsyrk = _routine("blas", "dsyrk")
dpbtrf = _routine("lapack", "dpbtrf")
dpotrf = _routine("lapack", "dpotrf")
dpotri = _routine("lapack", "dpotri")
dpotrs = _routine("lapack", "dpotrs")


@kernel
def factor_in_place(A: np.ndarray) -> float:
    """Put U, with A = UᵀU, in A's upper triangle. Return log det A, or NaN unless A ≻ 0."""
    n = len(A)
    info = np.zeros(1, np.int64)
    dpotrf((LOWER, n, A, n, info))
    if info[0] != 0:
        return np.nan
    log_det = 0.0
    for i in range(n):
        log_det += 2.0 * np.log(A[i, i])
    return log_det


@kernel
def invert_factor_in_place(U: np.ndarray) -> None:
    """Turn the result of ``factor_in_place`` into the whole of A⁻¹."""
    n = len(U)
    dpotri((LOWER, n, U, n, np.zeros(1, np.int64)))
    for i in range(n):
        for j in range(i):
            U[i, j] = U[j, i]


def log_det(A: np.ndarray) -> float:
    """log det A, or NaN unless A is positive definite."""
    return factor_in_place(np.array(A, dtype=np.float64, order="C"))


def inverse(A: np.ndarray) -> np.ndarray | None:
    """A⁻¹, exactly symmetric, or None unless A is positive definite."""
    result = np.array(A, dtype=np.float64, order="C")
    if not np.isfinite(factor_in_place(result)):
        return None
    invert_factor_in_place(result)
    return result
