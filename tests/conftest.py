import os

# Test workers already fill the cores.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import bayessae  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def schools():
    return bayessae.datasets.schools()


@pytest.fixture(scope="session")
def school_model(schools):
    return bayessae.TwoFold(
        "log(enroll) ~ stype + meals", schools[0], area="county", cluster="district"
    )
