"""The linear measurements that the reconstruction example and benchmark share, and their peer."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds


def fourier_lines(shape: tuple[int, ...], share: float = 0.2) -> LinearOperator:
    """MRI: the lowest 8% of the spectrum's columns, and others at random, more of them low."""
    frequencies = np.abs(np.fft.fftfreq(shape[1]))
    taken = frequencies <= 0.04
    odds = ~taken / np.maximum(frequencies, 0.04)
    n_more = round(share * shape[1]) - taken.sum()
    taken[np.random.default_rng(1).choice(shape[1], n_more, False, odds / odds.sum())] = True

    def forward(image: np.ndarray) -> np.ndarray:
        return np.fft.fft2(image.reshape(shape), norm="ortho")[:, taken]

    def adjoint(lines: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(shape, complex)
        spectrum[:, taken] = lines.reshape(shape[0], -1)
        return np.fft.ifft2(spectrum, norm="ortho")

    size = shape[0] * taken.sum(), shape[0] * shape[1]
    return LinearOperator(size, forward, adjoint, dtype=complex)


def projections(shape: tuple[int, ...], n_views: int = 40) -> sparse.csr_array:
    """CT with parallel beams: each pixel is shared between the two nearest detectors of a view."""
    rows, columns = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    n_detectors, pixels = int(np.hypot(*shape)) + 2, np.tile(np.arange(len(rows)), 2)
    views = []
    for angle in np.arange(n_views) * np.pi / n_views:
        first, part = divmod(rows * np.cos(angle) + columns * np.sin(angle) + n_detectors // 2, 1)
        entries = np.r_[1 - part, part], (np.r_[first, first + 1].astype(int), pixels)
        views.append(sparse.csr_array(entries, shape=(n_detectors + 1, len(rows))))
    return sparse.vstack(views)


def halving(shape: tuple[int, ...]) -> sparse.csr_array:
    """The means of 2 × 2 pixels."""
    return sparse.kron(*(np.kron(np.eye(side // 2), [0.5, 0.5]) for side in shape), format="csr")


def noisy(values: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """With white noise on each part."""
    parts = [1, 1j] if np.iscomplexobj(values) else [1]
    return values + rng.normal(0, sigma, (len(values), len(parts))) @ parts


def best_total_variation(
    measured: np.ndarray,
    operator: LinearOperator | sparse.csr_array,
    shape: tuple[int, ...],
    score: Callable[[np.ndarray], float],
    n_steps: int = 200,
) -> np.ndarray:
    """The real image that minimises ‖Ax − y‖² / 2w + Σ|∇x|, at the weight w that scores best.

    The method is Chambolle and Pock's, with steps that suit values from 0 to 255. Weights fall by
    a factor of √2 from one that is too strong, and each solve starts from the last.
    """
    A = aslinearoperator(operator)
    gain = svds(A, 1, tol=0.01, return_singular_vectors=False, rng=0)[0] / np.sqrt(8)
    A, measured = A / gain, measured / gain  # Its norm is now the gradient's.
    image, slopes, misfit = np.zeros(shape), np.zeros((2, *shape)), np.zeros_like(measured)
    step, dual_step = 2.0, 1 / (2.0 * 16.5)
    best, best_score = image, -np.inf
    mean_square = np.linalg.norm(A @ np.random.default_rng(0).normal(size=image.size)) ** 2
    for weight in 20 * mean_square / image.size * 2.0 ** (-np.arange(30) / 2):
        ahead = image
        for _ in range(n_steps):
            slopes[0, :-1] += dual_step * np.diff(ahead, axis=0)
            slopes[1, :, :-1] += dual_step * np.diff(ahead, axis=1)
            slopes /= np.maximum(np.sqrt(slopes[0] ** 2 + slopes[1] ** 2), 1)
            misfit = (misfit + dual_step * (A @ ahead.ravel() - measured)) / (
                1 + dual_step * weight
            )
            divergence = sum(np.diff(slopes[axis], axis=axis, prepend=0) for axis in (0, 1))
            change = step * (divergence - A.rmatvec(misfit).real.reshape(shape))
            image, ahead = image + change, image + 2 * change
        if score(image) <= best_score:
            break
        best, best_score = image, score(image)
    return best
