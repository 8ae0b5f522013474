"""`procti demo`: `impute` with a report, on the packaged sample."""

import argparse
import gzip
import logging
from importlib import resources

from procti_jax.cli import impute
from procti_jax.cli.arguments import parse
from procti_jax.runtime import atomic

_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    """Unpack the sample, and fill it with a report."""
    folder, sample = arguments.output, resources.files("procti_jax.cli") / "sample"
    atomic.check_writable(folder, folder=True)
    folder.mkdir(parents=True, exist_ok=True)
    text = gzip.decompress((sample / "airport_weather.csv.gz").read_bytes()).decode()
    atomic.write_text(folder / "airport_weather.csv", text)
    _log.info((sample / "CREDIT.txt").read_text(encoding="utf-8"))
    command = ["impute", str(folder / "airport_weather.csv"), "-o", str(folder / "filled.csv"), "--id", "origin"]
    command += ["--intervals", str(folder / "intervals.csv"), "--report", str(folder / "report.html")]
    _log.info("procti %s", " ".join(command))
    command += [f"--{flag}={getattr(arguments, flag)}" for flag in ("method", "effort", "steps", "seed")]
    impute.run(parse([*command, "--overwrite"] + [f"--config={key}={value}" for key, value in arguments.config]))
