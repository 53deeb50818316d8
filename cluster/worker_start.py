"""dask's `preload` for worker processes of our own, ahead of their other imports."""

import gc

# At Python's default of 700, garbage collection takes a fifth of the time of the imports.
gc.set_threshold(20_000)
