"""The errors that front doors report without a traceback."""


class ProctiError(ValueError):
    """Something the user can put right. The message names the cause and the remedy."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped training. `saved` says whether a checkpoint was written first."""

    def __init__(self, signal_number: int, saved: bool = True) -> None:
        super().__init__(signal_number)
        self.saved = saved
        self.exit_code = 128 + signal_number
