"""Fit a patch prior on Slurm, with one job of one GPU for each worker. Needs dask-jobqueue.

Run it where the compute nodes can reach it, in a folder that they share. Connections use TLS with
a throwaway certificate. Jobs that end are replaced, and the fit goes on with those that run.
"""

import argparse

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import scalegmrf as sg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="from `scalegmrf patches`")
    parser.add_argument("output", help="the prior to write; repeat the command to resume")
    parser.add_argument("--interface", required=True, help="the private network, such as ib0")
    parser.add_argument("--partition")
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument("--cores", type=int, default=8, help="of each job, to feed its GPU")
    parser.add_argument("--components", type=int, default=200)
    parser.add_argument("--device", default="auto", help="gpu fails if no GPU is usable")
    arguments = parser.parse_args()
    with (
        dask.config.set({"scalegmrf.worker-timeout": "24h"}),  # jobs may wait in the queue
        SLURMCluster(
            queue=arguments.partition,
            walltime="04:00:00",
            cores=arguments.cores,
            processes=1,
            memory="8GiB",
            job_extra_directives=["--gres=gpu:1"],
            worker_command="dask_cuda.cli",
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            interface=arguments.interface,
            security=True,
            shared_temp_directory=".",  # for the key, in a file that only you can read
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum_jobs=arguments.jobs, maximum_jobs=arguments.jobs)
        prior = sg.fit_patch_prior(
            arguments.store,
            arguments.components,
            device=arguments.device,
            checkpoint=f"{arguments.output}.ckpt",
            random_state=0,
            verbose=True,
        )
    prior.save(arguments.output)


if __name__ == "__main__":
    main()
