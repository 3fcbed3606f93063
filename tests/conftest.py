"""Settings for every test: no windows, and property tests that repeat and store nothing."""

import os

from hypothesis import HealthCheck, settings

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
