import os
import sys
import tempfile

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the fastest setting for us and for the peers, those in R included
with tempfile.TemporaryDirectory() as cache:
    if "--quick" not in sys.argv:
        os.environ["NUMBA_CACHE_DIR"] = cache  # empty, so that compilation is measured
    from reference import benchmarks, runner

    runner.main(benchmarks)
