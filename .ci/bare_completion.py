"""Complete a tensor with an installed copy of the package that has no extras."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import pymanopt_tucker as pt

package = Path(pt.__file__).parent
assert package.parent.name == "site-packages", f"Imported from {package}"
assert (package / "py.typed").exists()
for extra in ("dask", "matplotlib", "numba", "sklearn", "tensorly"):
    assert find_spec(extra) is None, f"{extra} is installed"

# Large enough that the compiled kernel would be chosen if Numba were there.
truth = pt.FixedRankTucker((60, 50, 40), (4, 3, 2), rng=0).random_point().to_dense()
data = np.where(np.random.default_rng(1).random(truth.shape) < 0.2, truth, np.nan)
error = pt.complete(data, rng=0).tensor.distance(truth) / np.linalg.norm(truth)
print(f"Completed a tensor from a fifth of its entries: relative error {error:.1e}")
assert error < 1e-8
