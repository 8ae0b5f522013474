"""Imports point from the front doors inward."""

import ast
import graphlib
import subprocess
import sys

import pytest
from builders import ROOT

# Each part may import itself and those after it.
INWARD = """__init__ main cli imputer imputation containers run nn report filling evaluation training inference mixer
models datasets tables data stored_config config runtime errors""".split()  # noqa: SIM905
FORBIDDEN = {
    "models": {"pandas", "pathlib", "absl"},
    "mixer": {"pandas"},
    "mixer/estimators": {"jax", "flax"},
    "tables": {"jax", "flax"},
    "": {"torch", "tensorflow", "experiments", "pickle"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth(module):
    return INWARD.index(module.split(".")[1])


def test_imports_point_inward():
    outward = [
        (str(path.relative_to(ROOT)), name)
        for path in (ROOT / "procti_jax").rglob("*.py")
        for name in imports(path)
        if name.startswith("procti_jax.") and name != "procti_jax.__version__"
        if depth(name) < depth(".".join(path.relative_to(ROOT).with_suffix("").parts))
    ]
    assert outward == []


def test_no_import_makes_a_circle():
    paths = (ROOT / "procti_jax").rglob("*.py")
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {
        module: {found for name in imports(path) for found in (name, name.rpartition(".")[0]) if found in modules}
        for module, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("procti_jax.errors") < order.index("procti_jax.imputer")


@pytest.mark.parametrize("part", FORBIDDEN)
def test_each_part_keeps_to_its_libraries(part):
    used = {name.split(".")[0] for path in (ROOT / "procti_jax" / part).rglob("*.py") for name in imports(path)}
    assert used and used & FORBIDDEN[part] == set()


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("import procti_jax.cli.main", "numpy pandas jax"),
        ("from procti_jax import Imputer; Imputer()", "jax flax optax orbax matplotlib tensorboardX openpyxl pooch"),
        (f"from procti_jax import Imputer; Imputer().fit_transform({[[1.0], [None], [2.0]] * 9})", "jax flax orbax"),
        ("from procti_jax import train_and_score", "orbax matplotlib tensorboardX sklearn pooch"),
    ],
)
def test_heavy_libraries_wait_until_they_are_needed(statement, unwanted):
    script = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert set(unwanted.split()) & set(loaded.split()) == set()
