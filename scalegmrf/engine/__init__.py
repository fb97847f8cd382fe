"""Where the steps of EM run: row sources, the Dask graphs, and placement on GPUs."""
