"""Train and score ProCTI on a benchmark set, or on your own data.

python -m procti_jax.main --config=configs/physionet.py[:tuned|:large|:fast|:mixer] [--workdir=DIR] [--mode=train|eval]
python -m procti_jax.main --workdir=DIR --mode=eval
"""

import argparse
import itertools
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from absl import app, flags
from absl import logging as absl_logging
from ml_collections import ConfigDict, config_flags

from procti_jax import stored_config
from procti_jax.config import make_config, overridden, stored
from procti_jax.errors import ProctiError, exit_code
from procti_jax.methods import METHODS
from procti_jax.runtime.folders import config_file, run_folder
from procti_jax.runtime.notices import show_notices
from procti_jax.runtime.permissions import as_private_as
from procti_jax.runtime.process import prepare_process, share_batch_among_cores

_CONFIG = config_flags.DEFINE_config_file("config", None, f"A config file, then :{' or :'.join(METHODS)}.")
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder for checkpoints and results. Default: runs/DATASET-RECIPE.")
_MODE = flags.DEFINE_enum("mode", None, ["train", "eval"], "Only train, or only score. Default: both.")
_LEARNING_RATES = flags.DEFINE_list("learning_rates", [], "Train each seed with each of these, side by side.")
_ACCEPT = flags.DEFINE_bool("accept_changed_code", False, "Go on with weights that other code has trained.")
_COORDINATOR = flags.DEFINE_string("coordinator", None, "With several hosts, host 0's ADDRESS:PORT, or auto.")
_HOSTS = flags.DEFINE_integer("hosts", None, "With several hosts, how many there are.", lower_bound=1)
_HOST_ID = flags.DEFINE_integer("host_id", None, "With several hosts, which one this is, from 0.", lower_bound=0)
# The sets of the paper's main table whose `published` protocol scores other cells.
_IN_THE_PAPER = ("beijing", "physionet", "weather")


def _fail(message: object, code: int = 2) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(code)


def _with_config_found(argv: list[str]) -> list[str]:
    """Outside a clone there is no folder `configs`, so its files are taken from the installed package."""
    found = list(argv)
    for place, (before, word) in enumerate(itertools.pairwise(argv), start=1):
        if word.startswith("--config=") or before == "--config":
            path, colon, recipe = word.removeprefix("--config=").partition(":")
            found[place] = "--config=" * (before != "--config") + config_file(path) + colon + recipe
    return found


def _with_stored_config(argv: list[str]) -> list[str]:
    """A workdir's own config stands in for --config, so that --config.KEY flags can still change it."""
    given = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for flag in ("--config", "--workdir"):
        given.add_argument(flag, nargs="?")
    found, rest = given.parse_known_args(argv[1:])
    is_stored = (found.config or "").endswith(".json")
    if not is_stored and (found.config or not found.workdir):
        return argv
    run = found.config if is_stored else found.workdir
    # Read here first, since the flag's parser would report a fault with a traceback.
    config = stored(stored_config.path_of(run))
    if (network := config.get("model", {}).get("network")) and not any("config.model.network" in word for word in rest):
        raise ProctiError(
            f"{run} has a network of its own. If you trust that code, add --config.model.network={network}"
        )
    workdir = [f"--workdir={found.workdir}"] * bool(found.workdir)
    return [argv[0], f"--config={stored_config.__file__}:{run}", *workdir, *rest]


def _is_own_field(word: str) -> bool:
    """Whether a flag sets a `model` key that no recipe has, and so a field of the user's network."""
    found = re.match(r"--config\.model\.(\w+)=", word)
    return bool(found and not any(found[1] in make_config(name).get("model", ()) for name in METHODS))


def _parse(argv: list[str]) -> list[str]:
    fields = dict(word.removeprefix("--config.").split("=", 1) for word in argv if _is_own_field(word))
    # The config's flag looks for its keys in `sys.argv`, whatever is parsed.
    sys.argv[:] = argv = [word for word in argv if not _is_own_field(word)]
    try:
        stray = flags.FLAGS(_with_config_found(_with_stored_config(argv)))[1:]
        if (config := _CONFIG.value) is not None and fields:
            config.update(overridden(config, fields))
    except ProctiError as error:
        _fail(error)
    except (flags.Error, OSError, AttributeError, KeyError, TypeError, ValueError, SyntaxError) as error:
        _fail(f"{str(error).strip()}\nCheck the config file and the flags; docs/reference.md lists the keys.")
    if stray:
        # `--config.flag False` would otherwise leave the flag true.
        _fail(f"Unexpected argument {stray[0]!r}. Write every setting as --name=value, and quote tuples.")
    if config is None:
        _fail("No config given. Add one, such as --config=configs/regimes.py, or name an earlier run's --workdir.")
    return argv[:1]


def _join_hosts() -> None:
    import jax

    given = (_COORDINATOR.value, _HOSTS.value, _HOST_ID.value)
    # That service would take SIGTERM for itself, and do nothing that this program asks about.
    jax.config.update("jax_enable_preemption_service", False)
    if _COORDINATOR.value == "auto":
        jax.distributed.initialize()
    elif any(value is not None for value in given):
        if None in given or _HOST_ID.value >= _HOSTS.value:  # type: ignore[operator]
            _fail("Give --coordinator, --hosts and a --host_id below --hosts together, or --coordinator=auto.")
        jax.distributed.initialize(*given, cluster_detection_method="deactivate", coordinator_bind_address=given[0])


def _default_workdir(config: ConfigDict) -> str:
    data = config.data
    name = Path(data.path).name.partition(".")[0] if data.name == "table" else data.name
    mask = f"-{data.mask}{data.mask_level:g}" if data.mask else ""
    drops = "-drops" if data.protocol == "published_drops" else ""
    return f"runs/{name}{mask}{drops}-{config.recipe}"


def _compare(workdirs: Sequence[Path], is_writer: bool) -> None:
    from procti_jax import compare

    if is_writer and _MODE.value != "train":
        print(compare.as_text(compare.compare_runs(workdirs)))


def main(_: Sequence[str]) -> None:
    """Train and score as the flags say, and print the summary."""
    absl_logging.set_verbosity(absl_logging.ERROR)
    config = _CONFIG.value
    try:
        # Checked before this host waits for the others.
        workdir = run_folder(_WORKDIR.value or _default_workdir(config))
        prepare_process(one_arena=config.get("model", {}).get("guide") != "cells")
        # Hosts may differ in their cores, and must not differ in their devices.
        if METHODS[config.recipe].diffusion and not _COORDINATOR.value:
            share_batch_among_cores(config.train.batch_size)
        # Imported only now, so that a mistake in the flags is reported at once.
        from procti_jax.evaluation import summary
        from procti_jax.run import sweep_learning_rates, train_and_score
        from procti_jax.runtime import sharding
        from procti_jax.training.workdir import results_folder

        _join_hosts()
        show_notices(logging.INFO if sharding.is_writer() else logging.ERROR)
        with as_private_as([Path(config.data.path).expanduser()] if config.data.path else []):
            if _LEARNING_RATES.value:
                runs = sweep_learning_rates(config, workdir, _LEARNING_RATES.value, _MODE.value, _ACCEPT.value)
                _compare(runs, sharding.is_writer())
                return
            metrics = train_and_score(config, workdir, _MODE.value, _ACCEPT.value)
    except (ProctiError, OSError) as error:
        _fail(error)
    except KeyboardInterrupt as stop:
        print("Stopped. Run the same command again to go on.", file=sys.stderr)
        sys.exit(exit_code(stop))
    if len(metrics) and sharding.is_writer():
        name = "procti" if METHODS[config.recipe].diffusion else config.recipe
        table = summary.summarise(metrics.replace({"method": {"procti": name}}))
        print(f"{summary.as_text(table)}\nResults are in {results_folder(workdir)}.")
        if (config.recipe, config.data.protocol) == ("paper", "measured") and config.data.name in _IN_THE_PAPER:
            print(
                "These scores are on real measurements only, and the paper's are on a protocol of its own. For figures "
                f"that compare with the paper's, run: python -m experiments.reproduce --datasets {config.data.name}"
            )


if __name__ == "__main__":
    app.run(main, flags_parser=_parse)
