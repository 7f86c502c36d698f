"""The shape of the package: imports point one way, and importing it is light."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import discogpu as dg

ROOT = Path(dg.__file__).parent
LAYERS = (
    "cli", "plot", "studies", "comparisons", "oneway", "models", "pvalues", "results", "inputs",
    "diagnostics", "engine", "backend", "messages", "hints",
)  # fmt: skip
ENGINE = (
    "procedures", "planner", "sharing", "algorithms", "linalg", "distances", "data", "resampling",
    "refinement", "accelerated", "session", "progress", "kernels", "variates", "codes", "sizes",
)  # fmt: skip


def imports(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    yield f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def parts_of(folder):
    modules = {path.stem for path in folder.glob("[a-z]*.py")}
    return modules | {path.parent.name for path in folder.glob("*/__init__.py")}


def test_imports_point_down():
    assert parts_of(ROOT) == {*LAYERS, "alternatives", "datasets"}
    for depth, layer in enumerate(LAYERS[1:], start=1):
        used = {[*name, "all"][1] for name in imports(layer) if name[0] == "discogpu"}
        assert used <= set(LAYERS[depth:]), layer


def test_imports_point_down_within_the_engine():
    assert parts_of(ROOT / "engine") == set(ENGINE)
    for depth, part in enumerate(ENGINE):
        used = {name[2] for name in imports(f"engine/{part}") if name[:2] == ["discogpu", "engine"]}
        assert used <= set(ENGINE[depth:]), part


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts) for path in ROOT.rglob("[a-z]*.py")
    }
    graph = {}
    for module in paths:
        names = [name[1:] for name in imports(module.replace(".", "/")) if name[0] == "discogpu"]
        graph[module] = {".".join(name[:end]) for name in names for end in (-1, None)} & paths
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths) > 100


def test_test_modules_do_not_import_each_other():
    pattern = re.compile(r"^\s*(from|import) tests\b.*\btest_", re.MULTILINE)
    paths = list(Path(__file__).parent.rglob("*.py"))
    assert [path for path in paths if pattern.search(path.read_text("utf-8"))] == []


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
