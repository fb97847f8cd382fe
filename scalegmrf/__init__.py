"""Gaussian mixtures with sparse precision matrices, fitted on data too big for memory.

Names load on first use, so that ``import scalegmrf`` does not wait for Numba or Dask.
"""

import lazy_loader

__version__ = "0.2.0"

# The public names are listed once, in __init__.pyi, where type checkers find them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
