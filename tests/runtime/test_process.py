"""Paths, the cache of compiled programs, and process settings."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
from builders import ROOT, sensors, tiny_config

from procti_jax import Imputer, ProctiError, load_model, main, train_and_score
from procti_jax.runtime import process
from procti_jax.runtime.folders import local


@pytest.mark.parametrize("url", ["gs://bucket/run", "s3://bucket", "https://127.0.0.1/x"])
def test_a_url_is_refused_wherever_a_path_is_taken(url, procti):
    imputer = Imputer().fit(sensors(20)[1])
    for use in (lambda path: train_and_score(tiny_config(), path), load_model, imputer.save, Imputer.load):
        with pytest.raises(ProctiError, match="is a URL"):
            use(url)
    for arguments in (("fit", "in.csv", "--model", url), ("impute", url, "-o", "out.csv"), ("demo", "-o", url)):
        assert "is a URL" in procti(*arguments, code=2).err
    assert os.listdir() == ["in.csv"]


@pytest.mark.parametrize("path", ["C:\\runs", "c:/runs", "runs/12:30", "./gs:/mine", "run:1"])
def test_a_colon_alone_makes_no_url(path):
    assert local(path).name


def test_the_cache_of_compiled_programs_is_bounded(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    script = (
        "import jax; from procti_jax.runtime import compiled; compiled._MOST_BYTES, compiled._LEAST_SECONDS = 9000, 0; "
        "compiled.keep_compiled_programs(); [jax.numpy.arange(size) + 1 for size in range(1, 9)]"
    )
    subprocess.run([sys.executable, "-c", script], env=environment | {"PROCTI_CACHE_DIR": str(tmp_path)}, check=True)
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("programs/*-cache")) <= 9000


@pytest.fixture
def bucket(monkeypatch):
    """Memory stands in for Google Cloud Storage, wherever fsspec is the way there."""
    from fsspec import filesystem, register_implementation
    from fsspec.implementations.memory import MemoryFileSystem

    class Bucket(MemoryFileSystem):
        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(str(path).removeprefix("gs://"))

        def glob(self, path, **options):
            return [name.lstrip("/") for name in super().glob(path, **options)]

    register_implementation("gcs", Bucket, clobber=True)
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("The network was used."))
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: pytest.fail("The network was used."))
    monkeypatch.delenv("PROCTI_OFFLINE")
    yield filesystem("gcs")
    filesystem("gcs").store.clear()


@pytest.mark.draws_examples
def test_a_workdir_may_be_in_a_bucket(bucket, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("procti_jax.datasets.regimes._WINDOWS", (50, 20, 20))
    scores = train_and_score(tiny_config("mixer"), "gs://bucket/run")
    assert {"config.json", "metrics.csv", "examples.png"} < {
        name.split("/")[-1] for name in bucket.ls("bucket/run", False)
    }
    assert train_and_score(tiny_config("mixer"), "gs://bucket/run", "eval").equals(scores)
    assert Imputer.load("gs://bucket/run").n_features_in_ == 4 and not os.listdir()


def test_with_a_gpu_plugin_xla_is_asked_to_repeat_itself_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.setattr(process, "_GPU_PLUGINS", ("absent_plugin", "json"))
    for given, added in (("--xla_gpu_deterministic_ops=false", ""), ("", "--xla_gpu_deterministic_ops=true")):
        monkeypatch.setenv("XLA_FLAGS", given)
        process.repeatable_on_gpu()
        assert os.environ["XLA_FLAGS"] == given + added
    # XLA aborts on a flag that it does not know.
    subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], check=True)


def test_triton_is_left_out_of_a_gpus_programs_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.setattr(process, "_GPU_PLUGINS", ("absent_plugin",))
    assert process.quick_to_compile() is None
    monkeypatch.setattr(process, "_GPU_PLUGINS", ("json",))
    # XLA refuses an option that it does not know.
    assert jax.jit(abs, compiler_options=process.quick_to_compile())(-2) == 2
    assert process.quick_to_compile() == {"xla_gpu_enable_triton_gemm": False}
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=true")
    assert process.quick_to_compile() is None


@pytest.mark.trains("paper")
@pytest.mark.parametrize(
    ("platform", "capability", "asked", "dtype"),
    [("cpu", "", "auto", "float32"), ("gpu", "7.5", "auto", "float32"), ("gpu", "9.0", "auto", "bfloat16")]
    + [("tpu", "", "auto", "bfloat16"), ("gpu", "12.0", "float32", "float32"), ("cpu", "", "bfloat16", "bfloat16")],
)
def test_sampling_takes_bfloat16_where_the_device_has_it(platform, capability, asked, dtype, finished, monkeypatch):
    model = load_model(finished("paper"))
    model.config.eval.dtype = asked
    monkeypatch.setattr(
        "jax.local_devices", lambda: [SimpleNamespace(platform=platform, compute_capability=capability)]
    )
    assert (model.sampler.network.dtype, model.network.dtype) == (dtype, "float32")


def test_a_bucket_without_its_client_names_the_extra(monkeypatch):
    monkeypatch.delenv("PROCTI_OFFLINE")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ProctiError, match=r"\[gcs\]"):
        load_model("gs://bucket/run")


@pytest.mark.parametrize(("release", "flags"), [("0.10.2", "--xla_cpu_use_fusion_emitters=false"), ("0.12.1", "")])
def test_only_a_release_that_has_the_older_code_generator_is_asked_for_it(release, flags, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr("importlib.metadata.version", lambda name: release)
    process.compile_in_less_memory()
    assert os.environ["XLA_FLAGS"] == flags


@pytest.mark.parametrize(
    ("cores", "batch_size", "devices"), [(1, 8, 1), (2, 8, 2), (6, 8, 4), (16, 8, 8), (4, 7, 4), (2, 1, 1), (2, 0, 1)]
)
def test_a_batch_is_shared_among_no_more_cores_than_make_it_quicker(cores, batch_size, devices, monkeypatch):
    monkeypatch.setattr(process, "cores", lambda: cores)
    flag = "--xla_force_host_platform_device_count"
    for given, expected in (("", devices), (f"{flag}=3", 3)):
        monkeypatch.setenv("XLA_FLAGS", given)
        process.share_batch_among_cores(batch_size)
        assert [word for word in os.environ["XLA_FLAGS"].split() if flag in word] == [f"{flag}={expected}"]


def test_the_projects_configs_are_found_from_any_folder_unless_it_has_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["main", "--config=configs/table.py:fast", "--config", "configs/stock.py", "--config=configs/none.py"]
    found = [f"--config={ROOT}/configs/table.py:fast", "--config", f"{ROOT}/configs/stock.py"]
    assert main._with_config_found(words) == ["main", *found, words[-1]]
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs" / "table.py").touch()
    assert main._with_config_found(words[:2]) == words[:2]
