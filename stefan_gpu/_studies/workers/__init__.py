"""Where replicates run: threads, GPUs or a Dask cluster."""
