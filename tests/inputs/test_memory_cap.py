"""Under a real cap on memory, work that cannot fit is refused with its size and an alternative."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc to set the cap")

SIZE = r"needs [\d.]+ [MGT]B of memory, but only [\d.]+ MB is available\. "
OUTCOMES = {
    "to_dense": r"needs 8 GB .* entries\(indices\)",
    "adjoint": SIZE + "RiemannianGaussNewton",
    "direct_solver": SIZE + "Use inner_solver='cg'",
    "projected_gradient": SIZE + "FactoredGradientDescent",
    "high_rank": SIZE + "Choose a lower rank",
    "high_rank_fit": SIZE + "Choose a lower rank",
    "operator": SIZE + "EntryDesign",
    "conversion": SIZE + ".*EntryDesign",
    "hosvd": SIZE + "decompose",
    "dense_holes": SIZE + ".*sparse",
    "fill": SIZE + ".*entries",
    "load": "oversized.*" + SIZE,
    "matrix_free": "^done$",
    "factored_gradient": "^done$",
    "decompose": "^done$",
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    script = Path(__file__).with_name("capped_calls.py")
    folder = tmp_path_factory.mktemp("capped")
    run = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize("call", OUTCOMES)
def test_under_a_cap(outcomes, call):
    assert re.search(OUTCOMES[call], outcomes[call]), outcomes[call]
