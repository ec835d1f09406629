"""Tables larger than memory, through Dask."""
