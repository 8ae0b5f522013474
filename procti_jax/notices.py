"""Progress and notices go through `logging`; the two commands show them on standard error."""

import logging
import sys


def show_notices(level: int = logging.INFO) -> None:
    logger = logging.getLogger("procti_jax")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.setLevel(level)
    logger.propagate = False
