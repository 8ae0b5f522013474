"""The errors that front doors report without a traceback."""


class ProctiError(ValueError):
    """Something the user can put right. The message names the cause and the remedy."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after its state was saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_code = 128 + signal_number
