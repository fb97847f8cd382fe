"""Images too large for memory: Zarr and OME-Zarr stores, read and written block by block."""
