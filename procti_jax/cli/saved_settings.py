"""A saved model's settings as flags, for those that the user has not given."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from procti_jax.errors import ProctiError

if TYPE_CHECKING:
    from procti_jax.filler.pipeline.table_model import TableModel

_KEPT = ("keep_codes", "tz", "freq", "time_across", "outliers", "max_gap", "estimate", "mark", "seed")


def adopt(arguments: argparse.Namespace, fitted: "TableModel", settings: dict[str, Any]) -> None:
    """Change the `arguments`, and refuse those that only fitting could honour."""
    method, saved = fitted.model.method.name, settings["arguments"]
    wanted = {name: getattr(arguments, name) for name in ("method", "effort", "steps") if name in arguments.given}
    for name, value in wanted.items():
        if value != (own := method if name == "method" else saved.get(name, "none")):
            raise ProctiError(
                f"The model was fitted with --{name} {own}, and cannot fill with --{name} {value}. Leave the flag out, "
                "or fit anew with it."
            )
    flags = {name: saved[name] for name in _KEPT if saved.get(name)}
    flags["na_values"] = [str(code) for code in np.ravel(saved.get("na_values") or [])]
    flags["past_only"] = saved.get("past_only") is True
    # An `Imputer` fills every cell by default, since a pipeline takes no gaps. That is no choice of the user's.
    flags |= {
        "fill": settings.get("fill", "expected"),
        "extrapolate": False if saved.get("extrapolate") is False else "auto",
    }
    vars(arguments).update({name: value for name, value in flags.items() if name not in arguments.given})
    arguments.kind = [*(saved.get("kind") or {}).items(), *arguments.kind]
    arguments.bounds = [*(saved.get("bounds") or {}).items(), *arguments.bounds]
