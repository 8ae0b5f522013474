import functools
import gc
import logging
import os
import pkgutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from procti_jax.runtime.process import (
    compile_in_less_memory,
    prepare_process,
    repeatable_on_gpu,
    share_batch_among_cores,
)

RECIPES = ("paper", "fast", "tuned")

# Set before JAX is imported, and inherited by every process that a test starts.
SCRATCH = Path(tempfile.gettempdir()) / f"procti-tests-{os.getuid()}"
os.environ |= {
    "PROCTI_DATA_DIR": str(SCRATCH / "no-data"),
    "PROCTI_CACHE_DIR": str(SCRATCH / "cache"),
    # The product's own cache is bounded, which is slow with thousands of tiny programs.
    "JAX_COMPILATION_CACHE_DIR": str(SCRATCH / "cache" / "compiled"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.01",
    "PROCTI_OFFLINE": "1",
    # Each worker has one core, on which spare threads would only spin.
    "OMP_NUM_THREADS": "1",
    # Labelling each operation with its source and its module only serves a profiler.
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "FLAX_PROFILE": "false",
}
if os.environ.get("PROCTI_TEST_DEVICE"):
    # The tests' tolerances are for whole float32 products, and for sums in a fixed order.
    os.environ["JAX_DEFAULT_MATMUL_PRECISION"] = "highest"
    repeatable_on_gpu()
else:
    # The tests' models are tiny, so compiling is most of their time.
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    # It also compiles three times as fast.
    compile_in_less_memory()
# One device, unless a test asks for more. Commands then leave XLA's flags alone, and so share the compiled programs.
share_batch_among_cores(batch_size=1)

# As `prepare_process` does later, since collecting the tests imports most of the libraries.
gc.set_threshold(50_000, 20, 100)

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_report_header():
    if os.environ.get("PROCTI_TEST_DEVICE"):
        import jax

        return f"JAX {jax.__version__} on {jax.devices()}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes the tests that train `paper`, and another those that train `fast`, so each is traced only once.

    Other tests stay with their files. The long groups go first, and then the files that test the product as a whole,
    or one worker would be left to finish alone.
    """

    def group(item):
        mark = item.get_closest_marker("trains")
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        candidates = (*parameters, *mark.args) if mark else ()
        return next((name for name in candidates if isinstance(name, str) and name in RECIPES), item.path.stem)

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
    items.sort(
        key=lambda item: (
            (RECIPES.index(group(item)), 0) if group(item) in RECIPES else (len(RECIPES), len(item.path.parts))
        )
    )


def pytest_sessionfinish():
    # Collecting all that JAX has traced would take seconds, in a process that is about to end.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache():
    prepare_process()


@pytest.fixture(autouse=True)
def _no_earlier_training(tmp_path_factory, monkeypatch):
    """Training on a table resumes from the cache, where an earlier version of the code may have left a run."""
    folder = tmp_path_factory.getbasetemp() / "cache"
    monkeypatch.setattr("procti_jax.filler.methods.recipes.training_cache.cache_folder", lambda: folder)


@pytest.fixture(scope="session", autouse=True)
def _slow_extras():
    """Off for every run in this process, those of a module's fixtures too.

    A tiny run's examples take longer to draw than to score, and the notes on behaviour take a program for each config.
    """
    targets = {
        "draws_examples": "procti_jax.run._picture",
        "watches_code": "procti_jax.training.seed_run.SeedRun.observed",
    }
    originals = {mark: (target, pkgutil.resolve_name(target)) for mark, target in targets.items()}
    with pytest.MonkeyPatch.context() as patch:
        for target in targets.values():
            patch.setattr(target, lambda *_: {})
        yield originals


@pytest.fixture(autouse=True)
def _extras_that_are_marked(request, monkeypatch, _slow_extras):
    for mark, (target, original) in _slow_extras.items():
        if request.node.get_closest_marker(mark):
            monkeypatch.setattr(target, original)


@pytest.fixture
def one_fold(monkeypatch):
    """A small table is validated four times over, which tests of reading and writing have no need of."""
    monkeypatch.setattr("procti_jax.filler.validate.validation._MOST_FOLDS", 1)


@pytest.fixture(scope="session")
def reference():
    """Finds a file among the reference numbers and real data, which are not part of the project."""
    root = Path(os.environ.get("PROCTI_REFERENCE_DIR") or Path(__file__).parents[2] / "shared")

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is not distributed with the project; PROCTI_REFERENCE_DIR can point to it")
        return root / name

    return find


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The workdir of a tiny, unbroken run of a recipe on one device. Tests must not change it."""
    from builders import tiny_config

    from procti_jax import train_and_score

    @functools.cache
    def run(recipe):
        folder = tmp_path_factory.mktemp(recipe)
        train_and_score(tiny_config(recipe), folder)
        return folder

    return run


@pytest.fixture
def procti(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds in.csv."""
    from builders import sensors

    from procti_jax.cli.main import main

    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("procti_jax")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logger, name, getattr(logger, name))
    sensors()[1].to_csv("in.csv")

    def run(*arguments, code=0):
        returned, captured = main(list(map(str, arguments))), capsys.readouterr()
        assert returned == code, captured.err
        return captured

    return run
