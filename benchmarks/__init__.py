"""Each benchmark prints its figures beside a baseline measured in the same run. docs/performance.md has them."""

import os

# One thread for every library, as the `glycast` command sets it, so that comparisons are core for core.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[name] = "1"
