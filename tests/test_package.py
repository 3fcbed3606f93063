"""The package as a whole: its names, its layers, and life without the extras."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pymanopt
import pytest

import pymanopt_tucker as pt

PACKAGE = Path(pt.__file__).parent
PYMANOPT = Path(pymanopt.__file__).parent
LAYERS = [
    "_support",
    "_tensors",
    "_manifolds",
    "_designs",
    "_solver",
    "_problems",
    "_optimizers",
    "_comparison",
    "_estimators",
    "_loading",
    "sklearn",
]
OPTIONAL = {"dask", "distributed", "llvmlite", "matplotlib", "numba", "sklearn", "tensorly"}
PUBLIC = {
    *("TuckerTensor", "load", "st_hosvd", "t_hosvd", "FixedRankTucker"),
    *("TensorTrain", "tt_svd", "FixedRankTensorTrain"),
    "ComplexFixedRankTucker",
    *("Design", "DenseDesign", "EntryDesign", "IdentityDesign", "OperatorDesign", "RankOneDesign"),
    *("TensorResponseDesign", "EstimationProblem", "HuberLoss", "RiemannianGaussNewton"),
    *("check_derivatives", "compare", "planted", "study"),
    *("LeastSquaresProblem", "RiemannianLBFGS", "ScaledGradientDescent"),
    *("AlternatingMinimization", "FactoredGradientDescent", "ProjectedGradientDescent"),
    *("Fit", "complete", "decompose", "fit"),
}


def printed_by(code):
    """What a fresh interpreter prints."""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return run.stdout


def imported_names(path):
    """The full names of what a module imports from this package, anywhere in its body."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    return [name for name in names if name.split(".")[0] == PACKAGE.name]


def imported_layers(path):
    """The layers that a module imports. `__init__` is the top level."""
    return {f"{name}.__init__".split(".")[1] for name in imported_names(path)}


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def underscore_names(sources):
    """Those that some modules define, and those that they read from an object or import."""
    defined, used = set(), set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
    return [{name for name in names if re.match("_[^_]", name)} for names in (defined, used)]


def borrowed_names(layers):
    """Each underscore name that a layer uses and only another defines, with both layers."""
    names = {layer: underscore_names(sources) for layer, sources in layers.items()}
    return {
        (layer, name, owner)
        for layer, (own, used) in names.items()
        for owner, (theirs, _) in names.items()
        for name in (used - own) & theirs
    }


@pytest.fixture
def without_extras(monkeypatch):
    for name in [*OPTIONAL, *sys.modules]:
        if name.split(".")[0] in OPTIONAL - {"numba", "llvmlite"}:
            monkeypatch.setitem(sys.modules, name, None)


def test_public_names():
    assert sorted(pt.__all__) == sorted(PUBLIC)
    assert {name for name in dir(pt) if not name.startswith("_")} - {"sklearn"} == PUBLIC


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_public_name_has_a_docstring_of_its_own(name):
    assert inspect.cleandoc(getattr(pt, name).__doc__ or "")


def test_the_version_is_that_of_the_project():
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    assert f'version = "{pt.__version__}"' in project.splitlines()


def test_every_module_belongs_to_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LAYERS, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_imports_only_from_those_before_it(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    imports = {(path.name, other) for path in paths for other in imported_layers(path)}
    assert imports
    assert {(name, other) for name, other in imports if other not in allowed} == set()


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for type checkers."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    imports = {
        module: {n if n in paths else n.rpartition(".")[0] for n in imported_names(path)}
        for module, path in paths.items()
    }
    order = graphlib.TopologicalSorter(imports).static_order()  # whose error names a circle
    assert sorted(order) == sorted(paths)


def test_no_layer_uses_the_underscore_names_of_another():
    paths = {layer: PACKAGE.glob(f"{layer}/**/*.py") for layer in LAYERS}
    layers = {layer: [p.read_text(encoding="utf-8") for p in paths[layer]] for layer in LAYERS}
    assert borrowed_names(layers) == set()


@pytest.mark.parametrize("use", ["design._gain", "design._gain = 2", "from ..low import _gain"])
def test_a_borrowed_name_is_found(use):
    layers = {"low": ["class Design:\n    def _gain(self): ..."], "high": [use]}
    assert borrowed_names(layers) == {("high", "_gain", "low")}


def test_private_names_of_pymanopt_are_used_in_one_module():
    sources = (path.read_text(encoding="utf-8") for path in PYMANOPT.rglob("*.py"))
    private = {name for source in sources for name in re.findall(r"self\.(_[a-z]\w*)", source)}
    uses = set()
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        ours = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        ours |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        strings = {node.value for node in nodes if isinstance(node, ast.Constant)}
        if private & ({node.attr for node in attributes} | strings) - ours:
            uses.add(path.name)
    assert uses == {"pymanopt_internals.py"}


def test_import_and_a_small_completion_load_no_extra():
    loaded = printed_by("""
import sys
import numpy as np
import pymanopt_tucker as pt

data = np.ones((6, 5, 4))
data[0, 0, 0] = np.nan
pt.complete(data, 1, rng=0)
print(*sys.modules)
""").split()
    assert "pymanopt" in loaded
    tables = ["narwhals", "pandas", "polars", "pyarrow"]
    assert OPTIONAL.union(tables, ["xarray", "h5py", "zarr", "sparse", "pyttb"]).isdisjoint(loaded)


def test_the_plugin_imports_no_estimator(tmp_path):
    loaded = printed_by(f"""
import sys
import pymanopt_tucker as pt

manifold = pt.FixedRankTucker((6, 5, 4), 2, rng=0)
array = manifold.random_point().to_dense()
problem = pt.EstimationProblem(manifold, pt.IdentityDesign(array.shape), array, ridge=0.1)
result = pt.RiemannianGaussNewton(verbosity=0).run(problem, manifold.random_point())
result.point.save({str(tmp_path / "point.npz")!r})
assert result.converged and pt.load({str(tmp_path / "point.npz")!r}).rank == (2, 2, 2)
assert "complete" in dir(pt) and not hasattr(pt, "completed")
print(*sys.modules)
""").split()
    assert "pymanopt_tucker._solver" in loaded
    assert [name for name in loaded if name.startswith("pymanopt_tucker._estimators")] == []


def test_large_completion_works_without_any_extra():
    error = printed_by(f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL}))
import numpy as np
import pymanopt_tucker as pt

manifold = pt.FixedRankTucker((50, 50, 50), 3, rng=0)
truth = manifold.random_point()
indices = np.random.default_rng(1).integers(50, size=(60_000, 3))
design = pt.EntryDesign(indices, truth.shape)
problem = pt.EstimationProblem(manifold, design, truth.entries(indices))
print(pt.RiemannianGaussNewton(verbosity=0).run(problem).point.distance(truth) / truth.norm())
""")
    assert float(error) < 1e-10


def raises_for(extra):
    return pytest.raises(ImportError, match=re.escape(f"pymanopt-tucker[{extra}]"))


def test_missing_tensorly_names_its_extra(without_extras):
    with raises_for("examples"):
        pt.st_hosvd(np.ones((3, 3)), 1).to_tensorly()


def test_missing_matplotlib_names_its_extra(without_extras):
    array = np.random.default_rng(0).standard_normal((5, 4, 3))
    manifold = pt.FixedRankTucker(array.shape, 1)
    problem = pt.EstimationProblem(manifold, pt.IdentityDesign(array.shape), array)
    comparison = pt.compare(problem, {"RGN": pt.RiemannianGaussNewton(max_iterations=2)})
    fit = pt.complete(np.where(array < 1.5, 1.0, np.nan), rng=0)
    for plot in (comparison.plot, fit.plot):
        with raises_for("plot"):
            plot()


def test_missing_scikit_learn_names_its_extra(without_extras, monkeypatch):
    monkeypatch.delitem(sys.modules, "pymanopt_tucker.sklearn", raising=False)
    with raises_for("sklearn"):
        import pymanopt_tucker.sklearn  # noqa: F401
