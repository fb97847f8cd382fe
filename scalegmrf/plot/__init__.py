"""Pictures of fitted models. They need Matplotlib, from the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the Axes.
"""

import math
from typing import Any, Literal

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from scalegmrf.estimators.gaussian import GMRF
from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.scalar_checks import check_choice, check_count

__all__ = ["eigenpatches", "graph", "likelihood", "stencil"]

_MOST_NAMES = 40


def graph(
    model: GMRF | GMRFMixture | PatchPrior,
    component: int = 0,
    *,
    kind: Literal["matrix", "network"] = "matrix",
    max_edges: int = 1000,
    ax: Any = None,
) -> Any:
    """A component's graph, as its matrix of partial correlations or as a network with names.

    In the matrix, grey means no edge. The network shows the ``max_edges`` strongest edges and the
    variables that they join. A new figure is made large enough for the names; on an ``ax`` that is
    too small, only the best connected variables are named.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 5)).cumsum(axis=1)
    >>> graph(GMRF().fit(X)).get_title()
    '5 variables, 4 edges'
    >>> sorted(name.get_text() for name in graph(GMRF().fit(X), kind="network").texts)
    ['0', '1', '2', '3', '4']
    """
    check_choice("kind", kind, ("matrix", "network"))
    check_count("max_edges", max_edges)
    mixture = _mixture(model)
    correlations, names = mixture.graph(component), getattr(mixture, "feature_names_in_", None)
    n, is_new, ax = correlations.shape[0], ax is None, _axes(ax)
    title = f"{n:,} variables, {correlations.nnz // 2:,} edges"
    if kind == "network":
        from scalegmrf.plot.network import draw_network  # it needs the extra

        edges = _strongest(correlations, max_edges)
        n_joined = len(np.unique(edges.coords))
        is_whole = (n_joined, 2 * edges.nnz) == (n, correlations.nnz)
        shown = f"\nShown: {n_joined:,} variables, {edges.nnz:,} edges"
        ax.set_title(title if is_whole else title + shown)
        draw_network(ax, edges, [*map(str, range(n) if names is None else names)], is_new)
        return ax
    _show_correlations(ax, correlations.toarray())
    if names is not None and n <= _MOST_NAMES:
        as_text = {"parse_math": False, "usetex": False, "fontsize": "small"}
        ax.set_xticks(range(n), names, rotation=90, **as_text)
        ax.set_yticks(range(n), names, **as_text)
    ax.set_title(title)
    return ax


def stencil(
    prior: PatchPrior | GMRF | GMRFMixture,
    component: int = 0,
    *,
    shape: tuple[int, ...] | None = None,
    pixel: tuple[int, int] | None = None,
    channel: int = 0,
    ax: Any = None,
) -> Any:
    """The partial correlations of one pixel, by default the middle one, with the rest of a patch.

    The channels are side by side, and a cross marks the pixel. A model that is not a PatchPrior
    needs ``shape``: (height, width) or (height, width, channels).

    Examples
    --------
    >>> from scalegmrf.datasets import laplacian_precision, sample_gmrf
    >>> model = GMRF().fit(sample_gmrf(laplacian_precision((5, 5)), 500, random_state=0))
    >>> stencil(model, shape=(5, 5)).images[0].get_array().shape
    (5, 5)
    """
    height, width, n_channels = shape = _patch_shape(prior, shape)
    row, column = (height // 2, width // 2) if pixel is None else pixel
    if not (0 <= row < height and 0 <= column < width and 0 <= channel < n_channels):
        raise ValueError(f"pixel {(row, column)}, channel {channel} is outside a {shape} patch")
    index = np.ravel_multi_index((row, column, channel), shape)
    values = _mixture(prior).graph(component)[[index]].toarray().reshape(shape)
    ax = _axes(ax)
    _show_correlations(ax, np.hstack(list(np.moveaxis(values, 2, 0))))
    for boundary in range(1, n_channels):
        ax.axvline(boundary * width - 0.5, color="black", linewidth=1)
    ax.plot(channel * width + column, row, "kx")
    ax.set(xticks=[], yticks=[], title=f"Stencil of component {component}")
    return ax


def eigenpatches(
    prior: PatchPrior | GMRF | GMRFMixture,
    component: int = 0,
    *,
    shape: tuple[int, ...] | None = None,
    count: int = 16,
    ax: Any = None,
) -> Any:
    """The ``count`` directions in which a component varies most, as patches in reading order.

    Each is stretched to full contrast. ``shape`` is as for ``stencil``, with 1 or 3 channels.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 9)).cumsum(axis=1)
    >>> eigenpatches(GMRF().fit(X), shape=(3, 3), count=4).images[0].get_array().shape
    (7, 7, 3)
    """
    height, width, n_channels = shape = _patch_shape(prior, shape)
    if n_channels not in (1, 3):
        raise ValueError(f"patches must have 1 or 3 channels to be shown, not {n_channels}")
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    precision = _mixture(prior)._component(component).precision()
    if isinstance(prior, PatchPrior) and prior.remove_mean:
        # Each channel's mean was removed, so whatever variance the model gives it is not seen.
        means = np.kron(np.ones((height * width,) * 2) / (height * width), np.eye(n_channels))
        centring = np.eye(len(precision)) - means
        directions = np.linalg.eigh(centring @ np.linalg.solve(precision, centring))[1][:, ::-1]
    else:
        directions = np.linalg.eigh(precision)[1]
    patches = directions.T[:count].reshape(-1, *shape)
    across = math.ceil(math.sqrt(len(patches)))
    down = math.ceil(len(patches) / across)
    sheet = np.ones((down * (height + 1) - 1, across * (width + 1) - 1, 3))
    for index, patch in enumerate(patches):
        top, left = index // across * (height + 1), index % across * (width + 1)
        peak = patch.flat[np.abs(patch).argmax()]
        sheet[top : top + height, left : left + width] = 0.5 + 0.5 * patch / peak
    ax = _axes(ax)
    ax.imshow(sheet, interpolation="nearest")
    ax.set_title(f"Eigen-patches of component {component}")
    ax.set_axis_off()
    return ax


def likelihood(model: GMRFMixture | PatchPrior, *, ax: Any = None) -> Any:
    """The mean log-likelihood at each iteration of EM.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> likelihood(GMRFMixture(2, random_state=0).fit(X)).get_xlabel()
    'EM iteration'
    """
    bounds = _mixture(model).lower_bounds_
    if not bounds:
        raise ValueError("this model ran no EM iterations, so it has no likelihood curve")
    ax = _axes(ax)
    ax.plot(range(1, len(bounds) + 1), bounds, marker=".")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="EM iteration", ylabel="Mean log-likelihood (nats per row)")
    return ax


def _mixture(model: Any) -> GMRFMixture:
    if isinstance(model, GMRF):
        return model._result()
    mixture = model.mixture if isinstance(model, PatchPrior) else model
    if not isinstance(mixture, GMRFMixture):
        raise TypeError(f"expected a GMRF, GMRFMixture or PatchPrior, not {type(model).__name__}")
    check_is_fitted(mixture)
    return mixture


def _strongest(correlations: sparse.csr_array, count: int) -> sparse.coo_array:
    """That many edges, each once, with the strongest last so that it is drawn on top."""
    upper = sparse.triu(correlations, format="coo")
    kept = np.argsort(np.abs(upper.data), kind="stable")[-count:]
    return sparse.coo_array((upper.data[kept], (upper.row[kept], upper.col[kept])), upper.shape)


def _patch_shape(model: Any, shape: tuple[int, ...] | None) -> tuple[int, int, int]:
    n = _mixture(model).n_features_in_
    if shape is None and isinstance(model, PatchPrior):
        return model.patch_shape
    if shape is None or len(shape) not in (2, 3) or math.prod(shape) != n:
        raise ValueError(
            f"shape must be (height, width) or (height, width, channels) for the model's {n} "
            f"variables, not {shape}"
        )
    return shape[0], shape[1], math.prod(shape[2:])


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install 'scalegmrf[plot]'") from error
    return pyplot.subplots(layout="constrained")[1]


def _show_correlations(ax: Any, values: np.ndarray) -> None:
    limit = np.abs(values).max() or 1.0
    edges = np.ma.masked_equal(values, 0)
    # In a large matrix, nearest-neighbour resampling would drop most of the edges.
    image = ax.imshow(edges, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="antialiased")
    ax.set_facecolor("0.8")
    ax.figure.colorbar(image, ax=ax, label="Partial correlation", shrink=0.8)
