import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from builders import ROOT, sensors

from procti_jax import Imputer, ProctiError
from procti_jax.inference import checkpoints
from procti_jax.inference.checkpoints import Checkpoint


def test_a_folder_whose_name_looks_like_a_pattern(tmp_path):
    folder, checkpoint = tmp_path / "Site [2024] 5%*#?", Checkpoint({"part": {"a": np.arange(3.0)}}, {})
    checkpoints.write(folder / "model", checkpoint)
    for step in (1, 2, 3):
        checkpoints.write_step(folder / "run", step, checkpoint)
    assert sorted(path.name for path in (folder / "run").iterdir()) == ["2", "3"]
    for opened in (checkpoints.read(folder / "model"), checkpoints.read_newest(folder / "run")):
        assert opened.arrays["part"]["a"].tolist() == [0, 1, 2]


def test_a_model_whose_arrays_have_changed_is_refused(tmp_path):
    checkpoints.write(tmp_path / "model", Checkpoint({"mixer": {"a": np.arange(3.0)}}, {}))
    np.savez(tmp_path / "model" / "arrays.npz", **{"mixer/a": np.zeros(3)})
    with pytest.raises(ProctiError, match="is damaged .its checksum"):
        checkpoints.read(tmp_path / "model")


def test_a_mixer_is_saved_over_clutter_loaded_and_pickled_without_jax(tmp_path):
    Imputer().fit(sensors(40)[1]).save(tmp_path / "model")
    (tmp_path / "model" / ".DS_Store").touch()
    script = (
        "import pickle, sys, procti_jax; imputer = procti_jax.Imputer.load(sys.argv[1]); imputer.save(sys.argv[1]); "
        "pickle.dumps(imputer); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True)


def test_a_truncated_checkpoint_gets_the_refusal_alone(tmp_path):
    run = shutil.copytree(ROOT / "pretrained" / "physionet", tmp_path / "run")
    os.truncate(max(run.rglob("d/*"), key=lambda path: path.stat().st_size), 300_000)
    opening = f"with contextlib.suppress(ProctiError): load_model({str(run)!r}); print('opened')"
    script = "\n".join(["import contextlib; from procti_jax import ProctiError, load_model", *[opening] * 3])
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""
