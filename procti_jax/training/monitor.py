"""What a run shows while it trains: a progress bar, the time it will take, and TensorBoard scalars."""

import contextlib
import logging
import time
from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from procti_jax.runtime import sharding
from procti_jax.runtime.notices import duration
from procti_jax.training.member import Member

_log = logging.getLogger(__name__)
# The first step compiles, so the pace is taken from those after it.
_TIMED_STEPS, _TIMED_SECONDS = 20, 3.0


class Monitor:
    def __init__(self, members: Sequence[Member]) -> None:
        shown = sharding.is_writer() and _log.isEnabledFor(logging.INFO)
        self._left = max(m.plan.steps - m.progress.step for m in members if not m.progress.finished)
        total = max(member.plan.steps for member in members)
        # `disable=None` hides the bar where it would only litter a log file.
        self._bar = tqdm(
            total=total, initial=total - self._left, desc="Training", unit="step", disable=None if shown else True
        )
        self._writers = {member.seed: _Scalars(member) for member in members if member.folder and sharding.is_writer()}
        self._latest: dict[str, str] = {}
        self._times: list[float] = []
        self._announced = not shown

    def scalar(self, member: Member, name: str, value: float) -> None:
        if member.seed in self._writers:
            self._writers[member.seed].add_scalar(name, value, member.progress.step)
        self._latest[name] = f"{value:.4f}"
        self._bar.set_postfix(self._latest, refresh=False)

    def validated(self, member: Member, score: float) -> None:
        self.scalar(member, "validation", score)
        if self._bar.disable and member.folder:
            _log.info(
                "Seed %d, step %d of %d: validation %.4f", member.seed, member.progress.step, member.plan.steps, score
            )

    def stepped(self) -> None:
        self._bar.update()
        if self._announced:
            return
        self._times.append(time.monotonic())
        timed, elapsed = len(self._times) - 1, self._times[-1] - self._times[0]
        if timed >= _TIMED_STEPS or elapsed >= _TIMED_SECONDS:
            self._announced = True
            self._bar.clear()
            place = "this CPU" if sharding.on_cpu() else "these devices"
            _log.info(
                "On %s, %d steps of training will take about %s.",
                place,
                self._left,
                duration(elapsed / timed * self._left),
            )

    def close(self) -> None:
        self._bar.close()
        for writer in self._writers.values():
            writer.close()


class _Scalars:
    """A TensorBoard event file. tensorboardX's own writer has a thread, which dies on a full disk and blocks us."""

    def __init__(self, member: Member) -> None:
        from tensorboardX.record_writer import RecordWriter

        assert member.folder is not None
        folder = member.folder.parent / "tensorboard"
        folder.mkdir(parents=True, exist_ok=True)
        self._records = RecordWriter(str(folder / f"events.out.tfevents.{time.time():.6f}"))
        self._write(file_version="brain.Event:2")
        # Tells TensorBoard to forget the steps after the checkpoint, which are about to be run again.
        self._write(step=member.progress.step + 1, session_log={"status": "START"})

    def _write(self, **fields: Any) -> None:
        from tensorboardX.proto.event_pb2 import Event

        with contextlib.suppress(OSError):
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
            self._records.flush()

    def add_scalar(self, name: str, value: float, step: int) -> None:
        self._write(step=step, summary={"value": [{"tag": name, "simple_value": value}]})

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._records.close()
