"""Drawing a graph as a network whose names do not overlap.

t-SNE on the lengths of paths arranges the variables, which keeps groups together where springs
would tangle them. Each then moves to a cell of its own, as large as a name, in a brick wall.
"""

import math
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from sklearn.manifold import TSNE

from scalegmrf.limits import check_memory

_CELLS_PER_NAME = 3  # leaves room for gaps between the groups, and to see the edges
_LEAST_CELLS = 60
_NEIGHBOURS = 15  # the perplexity of t-SNE
_BEND = 0.3
_FONT, _SMALLEST_FONT = 9.0, 5.0  # in points
_PADDING = 0.9  # around a name, in units of the font's size
_LEAST_INCHES, _MOST_INCHES = 4.8, 24.0


def draw_network(ax: Any, edges: sparse.coo_array, names: list[str], may_resize: bool) -> None:
    """Draw each of ``edges`` once, and the variables that they join."""
    shown, ends = np.unique(edges.coords, return_inverse=True)
    ends, names = ends.reshape(2, -1).T, [names[i] for i in shown]
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    if not names:
        return
    strengths = np.abs(edges.data) / np.abs(edges.data).max()
    lines = LineCollection([], linewidths=0.5 + 2 * strengths, cmap="coolwarm", array=edges.data)
    lines.set_norm(CenteredNorm(halfrange=np.quantile(np.abs(edges.data), 0.7)))
    ax.add_collection(lines, autolim=False)
    ax.figure.colorbar(lines, ax=ax, label="Partial correlation", shrink=0.4, extend="both")

    sizes = np.array([_size(name) for name in names])
    n_cells, cell = max(_CELLS_PER_NAME * len(names), _LEAST_CELLS), sizes.max(axis=0)
    if may_resize:
        side = np.clip(_FONT * math.sqrt(n_cells * cell.prod()) / 72, _LEAST_INCHES, _MOST_INCHES)
        ax.figure.set_size_inches(1.1 * side + 1, side + 0.5)
    ax.figure.draw_without_rendering()  # the layout settles the room that the Axes have
    room = ax.get_window_extent().size * 72 / ax.figure.dpi
    across = max(round(math.sqrt(n_cells * room[0] / room[1] * cell[1] / cell[0])), 1)
    down = math.ceil(n_cells / across)
    font = float(np.clip((room / [across + 0.5, down] / cell).min(), _SMALLEST_FONT, _FONT))

    places = _in_cells(_embedded(ends, strengths, len(names)), across, down)
    lines.set_segments(list(_arcs(places[ends])))
    spans = np.hypot(*(places[ends[:, 0]] - places[ends[:, 1]]).T) * math.sqrt(len(names))
    lines.set(alpha=np.clip(3 / spans, 0.3, 1), clip_on=False)  # or long edges hide the groups
    ax.scatter(*places.T, s=6, color="0.2", zorder=2.5)
    degrees = np.bincount(ends.ravel(), np.repeat(strengths, 2))
    box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "0.8", "linewidth": 0.5}
    as_text = {"parse_math": False, "usetex": False, "fontsize": font, "in_layout": False}
    for i in _without_overlap(places * room, (sizes - _PADDING / 2) * font, np.argsort(-degrees)):
        ax.text(*places[i], names[i], ha="center", va="center", bbox=box, **as_text)


def _size(name: str) -> tuple[float, float]:
    """The width and height of a padded name, in units of the font's size."""
    font, lines = FontProperties(size=100), name.split("\n")
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    return max(widths) / 100 + _PADDING, 1.1 * len(lines) + _PADDING


def _embedded(ends: np.ndarray, strengths: np.ndarray, n: int) -> np.ndarray:
    """(n, 2): places in the unit square, near those of the variables a few strong edges away."""
    check_memory(8 * (_CELLS_PER_NAME + 2) * n**2, "This network's layout", "Lower max_edges.")
    lengths = np.zeros((n, n))
    lengths[*ends.T] = 1 / np.sqrt(strengths + 0.01)
    distances = shortest_path(lengths, directed=False)
    distances = np.minimum(distances, 1.5 * distances[np.isfinite(distances)].max())
    embedding = TSNE(
        perplexity=min(_NEIGHBOURS, (n - 1) / 2),
        metric="precomputed",
        init="random",
        random_state=0,
    )
    places = embedding.fit_transform(distances).astype(np.float64)
    # Loose parts drift far out, so each axis is stretched evenly over its ranks.
    return np.asarray((places.argsort(axis=0).argsort(axis=0) + 0.5) / n)


def _arcs(ends: np.ndarray) -> np.ndarray:
    """(m, 9, 2), from (m, 2, 2). A straight edge would seem to end at each name in its line."""
    along, (start, end) = np.linspace(0, 1, 9)[:, None], ends.swapaxes(0, 1)[:, :, None]
    sideways = (end - start)[..., ::-1] * [1, -1]
    return np.asarray(start + along * (end - start) + _BEND * along * (1 - along) * sideways)


def _in_cells(places: np.ndarray, across: int, down: int) -> np.ndarray:
    """The middles of different cells, as near as they can be to ``places``."""
    row, column = np.divmod(np.arange(across * down), across)
    cells = np.column_stack([(column + 0.5 + row % 2 / 2) / (across + 0.5), (row + 0.5) / down])
    return cells[linear_sum_assignment(cdist(places, cells, "sqeuclidean"))[1]]


def _without_overlap(middles: np.ndarray, sizes: np.ndarray, order: np.ndarray) -> list[int]:
    """The boxes that fit, taken in ``order``. That is all of them unless the Axes are small."""
    kept: list[int] = []
    for i in order:
        if (np.abs(middles[kept] - middles[i]) >= (sizes[kept] + sizes[i]) / 2).any(axis=1).all():
            kept.append(int(i))
    return kept
