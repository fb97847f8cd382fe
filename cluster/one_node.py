"""Fit a patch prior on one machine, with a worker process for each GPU and a thread for each core.

Everything listens on 127.0.0.1, without TLS: other users of this machine can run code as you.
"""

import argparse

from dask.system import CPU_COUNT
from dask_cuda import LocalCUDACluster
from dask_cuda.utils import get_n_gpus
from distributed import Client

import scalegmrf as sg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="from `scalegmrf patches`")
    parser.add_argument("output", help="the prior to write; repeat the command to resume")
    parser.add_argument("--components", type=int, default=200)
    parser.add_argument("--device", default="auto", help="gpu fails if no GPU is usable")
    arguments = parser.parse_args()
    with (
        # Leave rmm_pool_size unset: scalegmrf has a pool of its own, and needs the memory for it.
        LocalCUDACluster(
            threads_per_worker=max(
                CPU_COUNT // get_n_gpus(), 1
            ),  # to feed the GPU and work beside it
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            device_memory_limit=None,  # tasks return NumPy arrays, so Dask has none to spill
        ) as cluster,
        Client(cluster),
    ):
        prior = sg.fit_patch_prior(
            arguments.store,
            arguments.components,
            device=arguments.device,
            checkpoint=f"{arguments.output}.ckpt",
            random_state=0,
            verbose=True,
        )
    prior.save(arguments.output)


if __name__ == "__main__":  # each worker process imports this file
    main()
