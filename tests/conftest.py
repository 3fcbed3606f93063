"""Settings for every test: no windows, no spare threads, and property tests that repeat."""

import gc
import os

from hypothesis import HealthCheck, settings

from pymanopt_tucker._support.threads import thread_count

# Through the environment, so that scripts run in a subprocess get it too.
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_xdist_auto_num_workers():
    """The default ignores a container's quota. Beyond eight, the longest file sets the time."""
    return min(thread_count(), 8)


def pytest_configure(config):
    """Workers inherit these. They keep two of the package's threads, so that those are tested."""
    if config.getoption("numprocesses"):
        os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="2")


def pytest_collection_finish():
    """What the imports made is most of the heap, and need not be searched for garbage."""
    gc.freeze()
