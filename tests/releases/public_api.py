"""List the public names of the package, one to a line, with the parameters of each callable.

At a release, run this script and keep its output beside it, as `<commit>.txt`.
"""

import inspect

import numpy as np

import pymanopt_tucker as pt
from pymanopt_tucker import sklearn


def returned_objects():
    """Return objects that users are handed, whose classes or attributes no export shows."""
    data = np.random.default_rng(0).random((12, 3, 2))
    manifold, design = pt.FixedRankTucker(data.shape, 1, rng=0), pt.IdentityDesign(data.shape)
    problem, states = pt.EstimationProblem(manifold, design, data), []
    optimizer = pt.RiemannianGaussNewton(callback=states.append, verbosity=0)
    comparison = pt.compare(problem, {"name": pt.RiemannianGaussNewton(max_iterations=1)})
    point, labels = manifold.random_point(), np.arange(12) % 2
    fit = pt.fit(pt.DenseDesign(data), data[:, 0, 0], 1, rng=0)
    objects = {
        "a manifold": manifold,
        "a tangent vector": manifold.zero_vector(point),
        "a problem": problem,
        "a design": design,
        "an entry design": pt.EntryDesign([[0, 0]], (2, 2)),
        "a Huber loss": pt.HuberLoss(1.0),
        "a result": optimizer.run(problem),
        "a callback's state": states[0],
        "a comparison": comparison,
        "a run": comparison["name"],
        "a fit": fit,
        "a point of a path": fit.path[0],
    }
    if hasattr(pt, "check_derivatives"):
        objects["a report of derivatives"] = pt.check_derivatives(problem, rng=0)
    for name in sklearn.__all__:
        options = {} if name == "TuckerPCA" else {"ridge": 1.0}
        objects[f"a fitted {name}"] = getattr(sklearn, name)(1, **options).fit(data, labels)
    return objects


def public_objects():
    """Return each export, each returned object and each of their public attributes, by name."""
    exports = {name: getattr(module, name) for module in (pt, sklearn) for name in module.__all__}
    found = dict(exports)
    classes = {name: each for name, each in exports.items() if inspect.isclass(each)}
    for owner, kind in classes.items():
        found |= {f"{owner}.{name}": getattr(kind, name) for name in _own_names(kind)}
    for owner, each in returned_objects().items():
        names = [*getattr(each, "__dict__", ()), *_own_names(type(each))]
        found |= {f"{owner}.{n}": getattr(type(each), n, None) for n in names if n[0] != "_"}
    return found


def _own_names(kind):
    """Return the public names of a class, but for those from Python or scikit-learn."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("pymanopt")]
    return [name for base in bases for name in vars(base) if not name.startswith("_")]


def signature_of(item):
    """Return the signature of a class or a function without its annotations, or else `None`."""
    if not (inspect.isclass(item) or inspect.isfunction(item) or inspect.ismethod(item)):
        return None
    if item is pt.Fit:  # only the package makes one
        return None
    parameters = inspect.signature(item).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


if __name__ == "__main__":
    for name, item in sorted(public_objects().items()):
        print(name, signature_of(item) or "", sep="")
