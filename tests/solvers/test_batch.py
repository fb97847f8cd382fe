"""Each fast operation of Newton's method against its plain twin, on the CPU and on a device."""

from dataclasses import replace

import numpy as np
import pytest

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.host_batch import HostBatch
from scalegmrf.solvers.known_support.newton_batch import Batch
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Space, conjugate_gradients
from scalegmrf.solvers.linalg.device_algebra import checked_cholesky, groups_that_fit
from tests.devices import strict_device
from tests.optimality import planted


def plain_clique_sum(graph, W, R):
    total = np.zeros_like(R)
    for clique in np.split(graph.cliques.members, graph.cliques.starts[1:-1]):
        block = np.ix_(clique, clique)
        total[block] += np.linalg.inv(W[block]) @ R[block] @ np.linalg.inv(W[block])
    return total


def plain_two_sided(graph, W, R):
    """Block Jacobi by rows, in the basis u_ij e_jᵀ that makes each column's block the identity."""
    U, result = np.zeros((graph.n,) * 3), np.zeros_like(R)
    for j, N in enumerate(map(np.flatnonzero, graph.mask)):
        U[:, j][np.ix_(N, N)] = np.linalg.inv(np.linalg.cholesky(W[np.ix_(N, N)]))
    for i, N in enumerate(map(np.flatnonzero, graph.mask)):
        u = U[i, N]
        block = W[np.ix_(N, N)] * (u @ W @ u.T)
        result[:, N] += u.T * np.linalg.solve(block, np.sum(u * R[N], axis=1))
    return (result + result.T) / 2


def test_the_clique_preconditioner_equals_its_formula():
    Q, _ = planted(70, 0.5, seed=1)
    graph, W, R = Graph(Q != 0), np.linalg.inv(Q), np.cos(Q) * (Q != 0)
    found = HostBatch(graph).clique_preconditioner(W[None])(graph.pack(R)[None])[0]
    np.testing.assert_allclose(found, graph.pack(plain_clique_sum(graph, W, R)), atol=1e-9)


@pytest.mark.parametrize(
    ("on_device", "densities"), [(False, [0.05]), (False, [0.5]), (True, [0.0, 0.05, 0.5])]
)
def test_operators_equal_their_formulas(on_device, densities):
    Qs = [planted(70, density, seed=1)[0] for density in densities]
    graphs = [Graph(Q != 0) for Q in Qs]
    Rs = [np.cos(Q) * (Q != 0) for Q in Qs]
    batch = Batch.of(graphs, strict_device()) if on_device else HostBatch(graphs[0])
    factor, log_det = batch.factor(batch.put(list(map(Graph.pack, graphs, Qs))))
    W, R = batch.invert(factor), batch.put(list(map(Graph.pack, graphs, Rs)))
    operators = batch.hessian, batch.neighbourhood_preconditioner, batch.diagonal_preconditioner
    results = [batch.get(operator(W)(R)) for operator in operators]
    traces = batch.device.get(batch.dot(R, R))
    for b, (graph, Q, R) in enumerate(zip(graphs, Qs, Rs, strict=True)):
        W = np.linalg.inv(Q)
        equation_17 = np.outer(np.diag(W), np.diag(W)) + W**2 - np.diag(np.diag(W) ** 2)
        plain = W @ R @ W, plain_two_sided(graph, W, R), R / equation_17
        for result, expected in zip(results, plain, strict=True):
            np.testing.assert_allclose(result[b], graph.pack(expected), rtol=1e-8, atol=1e-10)
        assert batch.device.get(log_det)[b, 0] == pytest.approx(np.linalg.slogdet(Q)[1])
        assert traces[b, 0] == pytest.approx(np.trace(R @ R))


def test_the_factored_hessian_undoes_the_hessian():
    Q, _ = planted(12, 0.3, seed=0)
    batch, W = HostBatch(Graph(Q != 0)), np.linalg.inv(Q)
    R = batch.pack(Q)
    np.testing.assert_allclose(batch.inverse_hessian(W)(batch.hessian(W[None])(R)), R)


@pytest.mark.parametrize("silent", [False, True])
def test_an_indefinite_matrix_is_caught_without_harm_to_its_batch(silent):
    device = strict_device(silent_cholesky=silent)
    matrices = np.array(
        [[[4.0, 2], [2, 2]], [[1, 2], [2, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, -1]]]
    )
    factors, log_dets = map(device.get, checked_cholesky(device.put(matrices), device))
    np.testing.assert_allclose(log_dets[:, 0], [np.log(4), -np.inf, -np.inf, -np.inf])
    np.testing.assert_allclose(factors, [[[2, 0], [1, 1]], *[np.eye(2)] * 3])


def test_conjugate_gradients_waits_for_the_device_only_periodically():
    counts = {"get": 0, "product": 0}

    class Counting(Device):
        def get(self, array):
            counts["get"] += 1
            return super().get(array)

    device = Counting(**vars(strict_device()))
    weights = np.arange(1.0, 201).reshape(2, 10, 10)

    def hessian(x):
        counts["product"] += 1
        return device.put(weights) * x

    ones = device.put(np.ones_like(weights))
    x, done = conjugate_gradients(
        Space(device), hessian, lambda r: r, ones, lambda r: 1e-20 * r, 99
    )
    assert counts["get"] == counts["product"] // 8 + 1
    assert device.get(done).all()
    np.testing.assert_allclose(device.get(x), 1 / weights, rtol=1e-8)


def test_groups_fit_in_memory_and_a_giant_goes_alone():
    device = replace(strict_device(), memory=99, spare=lambda: 10)
    assert list(groups_that_fit([20, 4, 4, 3, 1, 1, 1], device)) == [
        slice(0, 1),
        slice(1, 3),
        slice(3, 6),
        slice(6, 7),
    ]
