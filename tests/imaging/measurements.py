"""Linear measurements of a square image."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator


def fourier_lines(side, norm="ortho"):
    """The lowest frequencies and every fourth other column of the spectrum, with the rest zero."""
    taken = (abs(np.fft.fftfreq(side)) < 0.1) | (np.arange(side) % 4 == 1)

    def forward(image):
        return taken * np.fft.fft2(image.reshape(side, side), norm=norm)

    def adjoint(spectrum):
        return np.fft.ifft2(taken * spectrum.reshape(side, side), norm=norm)

    return LinearOperator((side**2, side**2), forward, adjoint, dtype=complex)


def halving(side):
    """The means of 2 × 2 pixels."""
    pairs = np.kron(np.eye(side // 2), [0.5, 0.5])
    return sparse.kron(pairs, pairs, format="csr")


def selection(known):
    return sparse.eye_array(known.size, format="csr")[np.flatnonzero(known)]


def bayer(side):
    """True at the colour that each pixel records."""
    return np.eye(3, dtype=bool)[np.tile([[0, 1], [1, 2]], (side // 2, side // 2))]
