import gc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scalegmrf import grid_support
from scalegmrf.solvers.known_support import support_graph
from scalegmrf.solvers.known_support.support_graph import Graph, shared_graph
from scalegmrf.solvers.linalg.connected_components import components
from tests.optimality import planted


@given(st.integers(1, 25), st.floats(0, 1), st.integers(0, 99))
def test_cliques_are_maximal_and_cover_exactly_the_graph(n, density, seed):
    Q, _ = planted(n, density, seed)
    graph, covered = Graph(Q != 0), np.zeros((n, n), bool)
    cliques = np.split(graph.cliques.members, graph.cliques.starts[1:-1])
    for clique in cliques:
        covered[np.ix_(clique, clique)] = True
        assert np.array_equal(np.flatnonzero(graph.mask[clique].all(axis=0)), clique)
    assert np.array_equal(covered, graph.mask)
    blocks = np.concatenate([Q[np.ix_(clique, clique)].ravel() for clique in cliques])
    assert np.array_equal(graph.pack(Q)[graph.cliques.slots], blocks)
    assert np.array_equal(graph.unpack(graph.pack(Q)), Q)


@given(st.integers(1, 30), st.floats(0, 0.2), st.integers(0, 99))
def test_components_are_scipys(n, density, seed):
    mask = planted(n, density, seed)[0] != 0
    for labels in np.unique(components(mask), return_inverse=True)[1], Graph(mask).components:
        assert np.array_equal(labels, connected_components(mask)[1])


def test_a_grids_blocks_are_found_from_its_mask_alone():
    assert Graph(grid_support((8, 8, 3), 5).mask).cliques.sizes.tolist() == [27] * 36


def test_equal_masks_share_one_cover():
    assert shared_graph(grid_support((4, 4), 3).mask) is shared_graph(grid_support((4, 4), 3).mask)


@given(st.integers(1, 25), st.floats(0, 1), st.integers(0, 99))
def test_masks_sparse_matrices_and_positions_give_one_graph(n, density, seed):
    Q, _ = planted(n, density, seed)
    stored_zeros = sparse.coo_array((Q.ravel()[::-1], np.divmod(np.arange(n * n)[::-1], n)))
    entries, members = np.flatnonzero(np.triu(Q)), np.arange(0, n, 2)
    for graph in Graph(Q != 0), Graph(stored_zeros), Graph.from_entries(n, entries):
        assert np.array_equal(graph.entries, entries)
        assert np.array_equal(graph.mask, Q != 0)
        assert np.array_equal(graph.among(members).mask, Q[np.ix_(members, members)] != 0)


@pytest.mark.slow
def test_a_graph_on_a_million_variables_needs_no_square_array():
    n = 10**6
    graph = Graph(sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr())
    assert graph.entries[-2:].tolist() == [(n - 2) * n + n - 1, n * n - 1]
    assert (graph.bandwidth, graph.largest_degree, graph.components.max()) == (1, 3, 0)
    assert np.array_equal(graph.cliques.sizes, np.full(n - 1, 2))
    assert graph.cliques.slots[:4].tolist() == [2 * n - 4, 2 * n - 3, 2 * n - 3, 2 * n - 2]


def test_only_the_most_recent_graphs_stay_alive(monkeypatch):
    monkeypatch.setattr(support_graph, "_MOST_SHARED_ENTRIES", 100)
    monkeypatch.setattr(support_graph, "_shared", {})
    graphs = [weakref.ref(shared_graph(np.eye(n))) for n in (40, 41, 40, 42, 101)]
    gc.collect()
    assert [graph() is not None for graph in graphs] == [True, False, True, True, False]
