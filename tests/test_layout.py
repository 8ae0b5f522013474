"""Imports point from the front doors inward."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from builders import ROOT

# Each part may import itself and those after it.
INWARD = """__init__ main compare cli imputer imputation run nn filler/launcher filler/outputs filler/pipeline
filler/distribution filler/methods filler/validate filler/prepare filler/tables filler/core filler evaluation training
inference models datasets data stored_config config methods runtime errors""".split()  # noqa: SIM905
FORBIDDEN = {
    "models": {"pandas", "pathlib", "absl"},
    "filler/methods/mixer": {"pandas"},
    "filler/methods/mixer/estimators": {"jax", "flax"},
    "filler/methods/causal": {"jax", "flax"},
    "filler/tables": {"jax", "flax"},
    "": {"torch", "tensorflow", "experiments", "pickle"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth(module):
    parts = module.split(".")[1:3]
    return INWARD.index("/".join(parts) if "/".join(parts) in INWARD else parts[0])


def test_imports_point_inward():
    outward = [
        (str(path.relative_to(ROOT)), name)
        for path in (ROOT / "procti_jax").rglob("*.py")
        for name in imports(path)
        if name.startswith("procti_jax.") and name != "procti_jax.__version__"
        if depth(name) < depth(".".join(path.relative_to(ROOT).with_suffix("").parts))
    ]
    assert outward == []


@pytest.mark.parametrize("model", ["paper", "fast"])
def test_the_launcher_loads_none_of_the_filler_and_little_else(model):
    script = (
        "import sys, procti_jax.main, procti_jax.run, procti_jax.evaluation.examples; "
        f"import procti_jax.models.{model}.recipe; "
        "print(*(module.__file__ for name, module in sys.modules.items() if name.startswith('procti_jax')), sep='\\n')"
    )
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    paths = list(map(Path, loaded.splitlines()))
    assert [path for path in paths if "filler" in path.relative_to(ROOT).parts] == []
    assert sum(len(path.read_text().splitlines()) for path in paths) < 7500


def test_one_name_of_a_type_has_one_meaning():
    names = [
        node.name if isinstance(node, ast.ClassDef) else getattr(node.targets[0], "id", "_")
        for path in (ROOT / "procti_jax").rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef | ast.Assign)
    ]
    assert [name for name, count in Counter(names).items() if count > 1 and re.match("[A-Z][a-z]", name)] == []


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
