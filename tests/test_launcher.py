"""The launcher as a real process: bad input, many devices, several hosts, and being killed."""

import contextlib
import os
import random
import shlex
import shutil
import signal
import subprocess
import time

import pandas as pd
import pytest
from builders import assert_same_weights, finish, launcher

from procti_jax import load_model

ROUNDING = 2e-3


def assert_same_scores(workdir, other):
    ours, theirs = (
        pd.read_csv(folder / "metrics.csv").query("seed == 1").reset_index(drop=True) for folder in (workdir, other)
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=0.01, atol=0.013)


def in_namespace(kind, script):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-r", kind, "true"], check=False).returncode:
        pytest.skip("this system does not let tests make a namespace of their own")
    return ["unshare", "-r", kind, "sh", "-c", script, "sh"]


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.002)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config.train.stepz=1"], "stepz"),
        (["--workdir=gs://bucket/run"], "gcsfuse"),
        (["--config.model.remat", "False"], "Unexpected argument 'False'"),
    ],
)
def test_bad_arguments_get_one_message(arguments, message, tmp_path):
    _, err = finish(launcher(f"--workdir={tmp_path}", *arguments), code=2)
    assert message in err and "Traceback" not in err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("recipe", "devices", "seeds"), [("paper", 8, "(1,2)"), ("fast", 8, "(1,)")])
def test_many_devices_and_a_batch_that_does_not_divide(recipe, devices, seeds, finished, tmp_path):
    flags = (f"--workdir={tmp_path}", f"--config.seeds={seeds}", "--config.train.seeds_at_once=2")
    out, err = finish(launcher(*flags, recipe=recipe, devices=devices))
    assert f"with {devices} cpu device(s)" in err and "Mean MAE over the Markov masks: procti" in out
    assert_same_weights(tmp_path, finished(recipe), ROUNDING)
    assert_same_scores(tmp_path, finished(recipe))


def test_a_run_resumes_on_another_number_of_devices(finished, tmp_path):
    workdir = shutil.copytree(finished("paper"), tmp_path / "run")
    shutil.rmtree(workdir / "seed_1" / "checkpoints" / "12")
    _, err = finish(launcher(f"--workdir={workdir}", "--mode=train", devices=2))
    assert "resumes from step 8" in err
    assert_same_weights(workdir, finished("paper"), ROUNDING)


def test_two_hosts_on_loopback_with_one_writer(finished, tmp_path):
    if not shutil.which("ip"):
        pytest.skip("needs the ip command, to bring up loopback in a network namespace")
    second = shlex.quote(str(tmp_path / "second.log"))
    script = f'ip link set lo up; "$@" --host_id=1 >{second} 2>&1 & "$@" --host_id=0 && wait $!'
    flags = (f"--workdir={tmp_path}/run", "--coordinator=127.0.0.1:12355", "--hosts=2")
    out, err = finish(launcher(*flags, prefix=in_namespace("--net", script)))
    assert "with 2 cpu device(s)" in err and "Results are in" in out
    assert "Seed 1" not in (tmp_path / "second.log").read_text()
    assert len(list((tmp_path / "run" / "seed_1" / "tensorboard").iterdir())) == 1
    assert_same_weights(tmp_path / "run", finished("paper"), ROUNDING)
    assert_same_scores(tmp_path / "run", finished("paper"))


def test_with_a_coordinator_sigterm_ends_a_run_that_is_not_training(tmp_path):
    if not shutil.which("ip"):
        pytest.skip("needs the ip command, to bring up loopback in a network namespace")
    # Reading from a pipe that nobody writes to holds the run before its first step.
    (tmp_path / "data").mkdir()
    os.mkfifo(pipe := tmp_path / "data" / "stock_data.csv")
    flags = ("--coordinator=127.0.0.1:12355", "--hosts=1", "--host_id=0", f"--workdir={tmp_path}/run")
    data = ("--config.data.name=stock", f"--config.data.path={pipe.parent}")
    process = launcher(*flags, *data, prefix=in_namespace("--net", 'ip link set lo up; exec "$@"'))

    def reading():
        with contextlib.suppress(OSError):
            return writers.append(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)) is None

    writers = []
    wait_for(process, reading)
    process.terminate()
    try:
        assert process.wait(timeout=30) == -signal.SIGTERM
    finally:
        process.kill()
        os.close(writers[0])


def test_a_run_killed_at_random_moments_equals_the_unbroken_one(finished, tmp_path):
    unbroken, moments = finished("paper"), random.Random(0)
    flags, saved = (
        (f"--workdir={tmp_path}", "--config.train.checkpoint_every=1"),
        tmp_path / "seed_1" / "checkpoints",
    )
    # Saving at every step makes it likely that a kill lands in the middle of a save.
    for step in (1, 7):
        process = launcher(*flags)
        wait_for(process, lambda step=step: any(int(path.name) >= step for path in saved.glob("[0-9]*")))
        time.sleep(moments.uniform(0, 0.04))
        process.kill()
        finish(process, code=-9)
    assert "resumes from step" in finish(launcher(*flags))[1]
    assert_same_weights(tmp_path, unbroken)
    assert (tmp_path / "metrics.csv").read_bytes() == (unbroken / "metrics.csv").read_bytes()


def test_a_full_disk_leaves_the_last_good_checkpoint(finished, tmp_path):
    start = shutil.copytree(finished("paper"), tmp_path / "start")
    shutil.rmtree(start / "seed_1" / "checkpoints" / "12")
    (tmp_path / "disk").mkdir()
    script = (
        f"cd {shlex.quote(str(tmp_path))}; mount -t tmpfs -o size=2m none disk; cp -r start disk/run; "
        "head -c 16000 /dev/zero >disk/room; cat /dev/zero >disk/filler 2>/dev/null; rm disk/room; "
        '"$@"; code=$?; cp -r disk/run after; exit $code'
    )
    _, err = finish(launcher("--workdir=disk/run", prefix=in_namespace("--mount", script)), code=2)
    assert "Free some space" in err and "Traceback" not in err
    assert load_model(tmp_path / "after").features == ("a", "b", "c", "d")
    assert_same_weights(tmp_path / "after", start)
