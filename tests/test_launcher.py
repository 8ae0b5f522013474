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
from builders import assert_same_weights, finish, launcher, tiny_config

from procti_jax import load_model, train_and_score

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
        (["--config.diffusion.steps=1"], "at least 2"),
        (["--workdir=gs://bucket/run"], "is a URL"),
        (["--config.model.remat", "False"], "Unexpected argument 'False'"),
    ],
)
def test_bad_arguments_get_one_message(arguments, message, tmp_path):
    _, err = finish(launcher(f"--workdir={tmp_path}", *arguments), code=2)
    assert message in err and "Traceback" not in err and not list(tmp_path.iterdir())


@pytest.mark.trains("paper")
def test_a_workdir_is_scored_by_its_stored_config(finished, tmp_path):
    workdir = shutil.copytree(finished("paper"), tmp_path / "run")
    out, _ = finish(launcher("--workdir", workdir, "--mode=eval", "--config.eval.split=validation", recipe=None))
    rows = pd.read_csv(workdir / "metrics.csv")
    assert "On the validation split" in out and rows["split"].tolist() == ["test"] * 10 + ["validation"] * 10
    _, err = finish(launcher(f"--workdir={tmp_path}/none", "--mode=eval", recipe=None), code=2)
    assert "holds no run" in err and "Traceback" not in err


def stopped_at_step_8(finished_run, folder):
    shutil.copytree(finished_run, folder)
    for later in ("checkpoints/12", "scores"):
        shutil.rmtree(folder / "seed_1" / later)
    (folder / "metrics.csv").unlink()
    return folder


@pytest.mark.trains
@pytest.mark.parametrize(("recipe", "devices", "seeds"), [("paper", 8, "(1,2)"), ("fast", 4, "(1,)")])
def test_a_run_resumes_on_many_devices_with_a_batch_that_does_not_divide(recipe, devices, seeds, finished, tmp_path):
    workdir = stopped_at_step_8(finished(recipe), tmp_path / "run")
    flags = (f"--workdir={workdir}", f"--config.seeds={seeds}", "--config.train.seeds_at_once=2")
    _, err = finish(launcher(*flags, "--mode=train", recipe=recipe, devices=devices))
    assert f"with {devices} cpu device(s)" in err and "Seed 1 resumes from step 8" in err
    assert_same_weights(workdir, finished(recipe), ROUNDING)
    # The scores of `fast` rest on its calibration, for which it was sampled on those devices.
    train_and_score(tiny_config(recipe), workdir, "eval")
    assert_same_scores(workdir, finished(recipe))


@pytest.mark.trains("paper")
def test_two_hosts_on_loopback_with_one_writer(finished, tmp_path):
    if not shutil.which("ip"):
        pytest.skip("needs the ip command, to bring up loopback in a network namespace")
    second = shlex.quote(str(tmp_path / "second.log"))
    script = f'ip link set lo up; "$@" --host_id=1 >{second} 2>&1 & "$@" --host_id=0 && wait $!'
    flags = (f"--workdir={tmp_path}/run", "--coordinator=127.0.0.1:12355", "--hosts=2")
    out, err = finish(launcher(*flags, recipe="whole", prefix=in_namespace("--net", script)))
    assert "with 2 cpu device(s)" in err and "Mean MAE over the Markov masks: procti" in out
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


@pytest.mark.trains("paper")
def test_a_run_from_anothers_config_file_that_is_killed_at_random_moments_equals_it(finished, tmp_path, caplog):
    unbroken, moments, workdir = finished("paper"), random.Random(0), tmp_path / "run"
    saved, remains = workdir / "seed_1" / "checkpoints", []
    # Saving at every step makes it likely that a moment falls in the middle of a save.
    stored = shutil.copy(unbroken / "config.json", tmp_path)
    process = launcher(f"--config={stored}", f"--workdir={workdir}", "--config.train.checkpoint_every=1", recipe=None)
    for step in (1, 4, 7):
        process.send_signal(signal.SIGCONT)
        wait_for(
            process, lambda step=step: any(path.name.isdigit() and int(path.name) >= step for path in saved.glob("*"))
        )
        time.sleep(moments.uniform(0, 0.1))
        # A frozen process leaves on the disk just what a killed one would, and need not be started again.
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        remains.append(shutil.copytree(workdir, tmp_path / f"frozen at {step}"))
    process.kill()
    finish(process, code=-signal.SIGKILL)
    for folder in (*remains[:-1], workdir):
        caplog.clear()
        with caplog.at_level("INFO", "procti_jax"):
            train_and_score(tiny_config(), folder)
        assert "resumes from step" in caplog.text
        assert_same_weights(folder, unbroken)
        assert (folder / "metrics.csv").read_bytes() == (unbroken / "metrics.csv").read_bytes()


@pytest.mark.trains("paper")
def test_a_full_disk_leaves_the_last_good_checkpoint(finished, tmp_path):
    start = stopped_at_step_8(finished("paper"), tmp_path / "start")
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
