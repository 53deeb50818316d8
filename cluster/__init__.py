"""The dask layer: connect, fan out, show progress. It knows no finance."""
