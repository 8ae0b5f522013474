"""Imports point from the front doors inward."""

import ast

import pytest
from builders import ROOT

# Each part may import itself and those after it.
INWARD = [
    *("__init__", "main", "cli", "imputer", "imputation", "run", "report", "filling", "evaluation.scoring"),
    *("training.sweeps", "training.workdir", "training.loop", "training.monitor", "training.member", "fitted"),
    *("evaluation", "training", "recipes", "tables", "model", "diffusion", "data"),
    *("config", "runtime", "notices", "folders", "atomic", "errors"),
]
FORBIDDEN = {
    "model": {"pandas", "pathlib", "absl"},
    "diffusion": {"pandas", "pathlib", "absl", "flax"},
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
    parts = module.split(".")[1:]
    return next(INWARD.index(name) for name in (".".join(parts[:2]), parts[0]) if name in INWARD)


def test_imports_point_inward():
    outward = [
        (str(path.relative_to(ROOT)), name)
        for path in (ROOT / "procti_jax").rglob("*.py")
        for name in imports(path)
        if name.startswith("procti_jax.") and name != "procti_jax.__version__"
        if depth(name) < depth(".".join(path.relative_to(ROOT).with_suffix("").parts))
    ]
    assert outward == []


@pytest.mark.parametrize("part", FORBIDDEN)
def test_each_part_keeps_to_its_libraries(part):
    used = {name.split(".")[0] for path in (ROOT / "procti_jax" / part).rglob("*.py") for name in imports(path)}
    assert used & FORBIDDEN[part] == set()
