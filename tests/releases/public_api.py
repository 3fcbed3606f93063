"""List the names that `docs/api.md` shows, one to a line, with the parameters of each callable.

At a release, run this script and keep its output beside it, as `<commit>.txt`.
"""

import inspect

import pymanopt_tucker as pt
from pymanopt_tucker import sklearn


def exports():
    """Return what the package and its estimators for scikit-learn export, by name."""
    return {name: getattr(module, name) for module in (pt, sklearn) for name in module.__all__}


def documented_members(kind):
    """Return the names of a class's public members that have a docstring in this package."""
    if not inspect.isclass(kind) or kind is pt.HuberLoss:  # a user only hands a loss over
        return []
    bases = [base for base in kind.__mro__ if base.__module__.startswith("pymanopt_tucker")]
    members = [pair for base in bases for pair in vars(base).items()]
    return [
        name
        for name, member in members
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, property))
        and member.__doc__
    ]


def signature_of(item):
    """Return the signature of a class or a function without its annotations, or else `None`."""
    if not (inspect.isclass(item) or inspect.isfunction(item) or inspect.ismethod(item)):
        return None
    if item is pt.Fit:  # only the package makes one
        return None
    parameters = inspect.signature(item).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


if __name__ == "__main__":
    for name, export in sorted(exports().items()):
        print(name, signature_of(export) or "", sep="")
        for member in sorted(set(documented_members(export))):
            print(f"{name}.{member}", signature_of(getattr(export, member)) or "", sep="")
