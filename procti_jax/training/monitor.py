"""What a run shows while it trains: a progress bar, the time it will take, and TensorBoard scalars."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

from procti_jax.runtime import sharding
from procti_jax.runtime.progress import Progress
from procti_jax.training.forecast import Forecast
from procti_jax.training.seed_run import SeedRun

_log = logging.getLogger(__name__)
# The first step compiles, so the pace is taken from those after it.
_TIMED_STEPS, _TIMED_SECONDS = 20, 3.0
# In a bucket, each flush uploads the whole file.
_FLUSH_SECONDS = 30.0


class Monitor:
    """Reports on one group of runs."""

    def __init__(self, runs: Sequence[SeedRun], forecast: Forecast | None) -> None:
        self._left = max(run.plan.steps - run.progress.step for run in runs if not run.progress.finished)
        total = max(run.plan.steps for run in runs)
        self._progress = Progress("Training", total, "step", done=total - self._left, shown=sharding.is_writer())
        self._bar = self._progress.bar
        self._forecast = forecast if sharding.is_writer() else None
        self._writers = {run: _Scalars(run) for run in runs if run.folder and sharding.is_writer()}
        self._latest: dict[str, str] = {}
        self._times: list[float] = []

    def scalar(self, run: SeedRun, name: str, value: float) -> None:
        """Record a figure of one run at its present step."""
        if run in self._writers:
            self._writers[run].add_scalar(name, value, run.progress.step)
        self._latest[name] = f"{value:.4f}"
        self._bar.set_postfix(self._latest, refresh=False)

    def validated(self, run: SeedRun, score: float) -> None:
        """Record a validation score, and log it where no bar is shown."""
        self.scalar(run, "validation", score)
        if self._bar.disable and run.folder:
            _log.info("%s, step %d of %d: validation %.4f", run.name, run.progress.step, run.plan.steps, score)

    def stepped(self) -> None:
        """Count a step. After the first few, say how long the rest will take."""
        self._progress.advance()
        if self._forecast is None:
            return
        self._times.append(time.monotonic())
        timed = len(self._times) - 1
        elapsed = self._times[-1] - self._times[0]
        if timed >= _TIMED_STEPS or elapsed >= _TIMED_SECONDS:
            self._bar.clear()
            self._forecast.announce(elapsed / timed, self._left)
            self._forecast = None

    def close(self) -> None:
        """Close the bar and the event files."""
        self._bar.close()
        for writer in self._writers.values():
            writer.close()


class _Scalars:
    """A TensorBoard event file. tensorboardX's own writer has a thread, which dies on a full disk and blocks us."""

    def __init__(self, run: SeedRun) -> None:
        from tensorboardX.record_writer import RecordWriter

        assert run.folder is not None
        folder = run.folder.parent / "tensorboard"
        self._flushed, self._has_failed = time.monotonic(), False
        with self._tolerantly():
            folder.mkdir(parents=True, exist_ok=True)
            self._records = RecordWriter(str(folder / f"events.out.tfevents.{time.time():.6f}"))
        self._write(file_version="brain.Event:2")
        # Tells TensorBoard to forget the steps after the checkpoint, which are about to be run again.
        self._write(step=run.progress.step + 1, session_log={"status": "START"})

    @contextlib.contextmanager
    def _tolerantly(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A cloud client has errors of its own, and no curve is worth a run.
            if not self._has_failed:
                _log.warning("TensorBoard's scalars could not be written (%s). Training goes on.", error)
            self._has_failed = True

    def _write(self, **fields: Any) -> None:
        from tensorboardX.proto.event_pb2 import Event

        with self._tolerantly():
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
            if time.monotonic() - self._flushed >= _FLUSH_SECONDS:
                self._flushed = time.monotonic()
                self._records.flush()

    def add_scalar(self, name: str, value: float, step: int) -> None:
        self._write(step=step, summary={"value": [{"tag": name, "simple_value": value}]})

    def close(self) -> None:
        with self._tolerantly():
            self._records.close()
