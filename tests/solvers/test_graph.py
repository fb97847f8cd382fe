import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from scalegmrf import grid_support
from scalegmrf.solvers.known_support.support_graph import Graph, shared_graph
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
    labels = np.unique(Graph(mask).components, return_inverse=True)[1]
    assert np.array_equal(labels, connected_components(mask)[1])


def test_a_grids_blocks_are_found_from_its_mask_alone():
    assert Graph(grid_support((8, 8, 3), 5).mask).cliques.sizes.tolist() == [27] * 36


def test_equal_masks_share_one_cover():
    assert shared_graph(grid_support((4, 4), 3).mask) is shared_graph(grid_support((4, 4), 3).mask)
