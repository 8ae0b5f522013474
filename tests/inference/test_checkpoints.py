import subprocess
import sys

import numpy as np
import pytest
from builders import sensors

from procti_jax import Imputer, ProctiError
from procti_jax.inference import checkpoints
from procti_jax.inference.checkpoints import Checkpoint


@pytest.mark.parametrize("part", ["variables", "mixer"])
def test_a_folder_whose_name_looks_like_a_pattern(part, tmp_path):
    folder = tmp_path / "Site [2024] 5%*" / "model"
    checkpoints.write(folder, Checkpoint({part: {"a": np.arange(3.0)}}, {}))
    assert checkpoints.read(folder).arrays[part]["a"].tolist() == [0, 1, 2]


def test_nothing_is_saved_that_does_not_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_load_vectors", lambda *_: {"mixer_float64": np.zeros(3)})
    with pytest.raises(ProctiError, match="differs from what was written"):
        checkpoints.write(tmp_path / "model", Checkpoint({"mixer": {"a": np.arange(3.0)}}, {}))
    assert not list(tmp_path.iterdir())


def test_a_mixer_is_saved_over_clutter_loaded_and_pickled_without_jax(tmp_path):
    Imputer().fit(sensors(40)[1]).save(tmp_path / "model")
    (tmp_path / "model" / ".DS_Store").touch()
    script = (
        "import pickle, sys, procti_jax; imputer = procti_jax.Imputer.load(sys.argv[1]); imputer.save(sys.argv[1]); "
        "pickle.dumps(imputer); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True)
