import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scalegmrf.engine.gpus.rates import Rates, balance, share_out

times = st.floats(1e-3, 10)
workers = st.tuples(st.integers(1, 8), times, st.one_of(times, st.just(np.inf)), times)


@given(st.lists(st.floats(1, 100), min_size=1, max_size=40), st.integers(1, 8))
def test_groups_cover_every_component_and_differ_by_at_most_one(costs, n_groups):
    costs = np.array(costs)
    groups = balance(costs, n_groups)
    assert sorted(np.concatenate(groups)) == list(range(len(costs)))
    assert len(groups) == min(n_groups, len(costs))
    assert np.ptp([costs[group].sum() for group in groups]) <= costs.max() + 1e-9


@given(st.integers(1, 60), st.lists(workers, min_size=1, max_size=4))
def test_shares_cover_every_item_and_never_end_later_than_the_cpus_alone(n_items, cluster):
    threads = {str(k): worker[0] for k, worker in enumerate(cluster)}
    rates = {str(k): Rates(*worker[1:]) for k, worker in enumerate(cluster)}
    shares = share_out(n_items, threads, rates)
    assert sorted(np.concatenate([share.items for share in shares])) == list(range(n_items))
    for key, count in threads.items():
        assert sum(share.worker == key for share in shares) <= count
    end = max(
        rates[key].gpu_set_up + len(items) * rates[key].on_gpu
        if on_gpu
        else len(items) * rates[key].on_core
        for key, on_gpu, items in shares
    )
    # Just before that, the cores alone would not have finished.
    done = sum(count * (end * (1 - 1e-9) // rates[key].on_core) for key, count in threads.items())
    assert done < n_items


@pytest.mark.parametrize(
    ("on_gpu", "set_up", "expected"), [(1e-4, 0, 200), (1 / 15, 0, 100), (2, 0, 0), (1e-4, 20, 0)]
)
def test_a_gpu_beside_fifteen_cores_takes_what_it_can_end_as_soon(on_gpu, set_up, expected):
    shares = share_out(200, {"host": 16}, {"host": Rates(1.0, on_gpu, set_up)})
    taken = sum(len(share.items) for share in shares if share.on_gpu)
    assert taken == pytest.approx(expected, rel=0.06)
