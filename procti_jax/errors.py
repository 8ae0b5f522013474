"""The errors that front doors report without a traceback."""

import signal


class ProctiError(ValueError):
    """Something the user can put right. The message names the cause and the remedy."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped training. `saved` says whether a checkpoint was written first."""

    def __init__(self, signal_number: int, saved: bool = True) -> None:
        super().__init__(signal_number)
        self.saved = saved
        self.signal_number = signal_number


def exit_code(stop: KeyboardInterrupt) -> int:
    """What a shell expects of a command that this signal stopped."""
    return 128 + (stop.signal_number if isinstance(stop, Interrupted) else signal.SIGINT)
