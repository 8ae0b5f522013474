"""Arguments in, one command out. Heavy imports wait until a command needs them."""

import importlib
import os
import sys
from collections.abc import Sequence

from procti_jax.cli.arguments import parse
from procti_jax.errors import Interrupted, ProctiError, exit_code
from procti_jax.runtime.notices import show_notices
from procti_jax.runtime.permissions import as_private_as
from procti_jax.runtime.process import repeatable_on_gpu


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    show_notices()
    repeatable_on_gpu()
    # A console that cannot show a column's name should still show the rest.
    getattr(sys.stdout, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        with as_private_as(
            [path for flag in ("inputs", "with_files", "history") for path in getattr(arguments, flag, [])]
        ):
            importlib.import_module(f"procti_jax.cli.{arguments.command}").run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ProctiError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        if argv is None:
            # A library's half-written files fail again when they are collected, which would bury the message.
            sys.unraisablehook = lambda _: None
        return 2
    except KeyboardInterrupt as stop:
        saved = isinstance(stop, Interrupted) and stop.saved
        advice = " Run the same command again to resume the training." if saved else ""
        print(f"Stopped. No file was left half written.{advice}", file=sys.stderr)
        return exit_code(stop)
    return 0
