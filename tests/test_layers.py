"""The shape of the package: imports point one way, and importing it is light."""

import ast
import subprocess
import sys
from pathlib import Path

import discogpu as dg

ROOT = Path(dg.__file__).parent
LAYERS = (
    "front",
    "plot",
    "analyses",
    "methods",
    "results",
    "models",
    "inputs",
    "engine",
    "backend",
)
ROOMS = (
    "aspects",
    "inference",
    "routes",
    "linear",
    "distances",
    "resampling",
    "runtime",
    "kernels",
    "variates",
)


def imports(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    yield f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def test_imports_point_down():
    for depth, layer in enumerate(LAYERS[1:], start=1):
        used = {[*name, "all"][1] for name in imports(layer) if name[0] == "discogpu"}
        assert layer in used
        assert used <= set(LAYERS[depth:]), layer


def test_imports_point_down_within_the_engine():
    assert {path.parent.name for path in ROOT.glob("engine/*/*.py")} == set(ROOMS)
    assert [path.name for path in ROOT.glob("engine/*.py")] == ["__init__.py"]
    for depth, room in enumerate(ROOMS):
        used = {name[2] for name in imports(f"engine/{room}") if name[:2] == ["discogpu", "engine"]}
        assert used <= set(ROOMS[depth:]), room


def test_only_the_backend_layer_names_the_libraries():
    libraries = {"cupy", "torch", "jax", "dask", "distributed"}
    naming = [layer for layer in LAYERS if any(libraries & set(name) for name in imports(layer))]
    assert naming == ["backend"]


def test_importing_and_a_first_test_load_nothing_heavy():
    script = "import sys, discogpu as dg; dg.disco(*dg.datasets.iris()); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    heavy = {
        "scipy",
        "pandas",
        "formulaic",
        "matplotlib",
        "pyarrow",
        "torch",
        "jax",
        "cupy",
        "numba",
    }
    assert ("numpy" in loaded, loaded & heavy) == (True, set())


def test_public_names_have_an_example():
    public = [getattr(m, n) for m in (dg, dg.plot, dg.datasets, dg.alternatives) for n in m.__all__]
    assert [x for x in public if callable(x) and ">>> " not in x.__doc__] == []


def test_no_text_is_multiplied_by_a_condition():
    """``"text" * flag`` raises where the flag is NumPy's, as a comparison of its numbers is."""
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                sides = {type(getattr(side, "value", side)) for side in (node.left, node.right)}
                assert not sides & {str, ast.JoinedStr}, f"{path}:{node.lineno}"
                assert not {ast.List, ast.Compare} <= sides, f"{path}:{node.lineno}"
