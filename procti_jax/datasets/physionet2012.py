"""PhysioNet/CinC Challenge 2012, set A: the first 48 hours of 4,000 stays, prepared and folded as for CSDI."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Records, Splits, join
from procti_jax.datasets import files
from procti_jax.datasets.downloads import Download
from procti_jax.datasets.sources import Publication

_URL = "https://physionet.org/files/challenge-2012/1.0.0/set-a.tar.gz"
_STAY = "[0-9]*.txt"
SOURCE = Publication(
    "physionet2012", (_STAY, "*.tar.gz", "*.zip"), _URL, ((Download(_URL, "set-a.tar.gz"),),), count=4000
)

FEATURES = (
    *("Albumin", "ALP", "ALT", "AST", "Bilirubin", "BUN", "Cholesterol", "Creatinine", "DiasABP", "FiO2", "GCS"),
    *("Glucose", "HCO3", "HCT", "HR", "K", "Lactate", "Mg", "MAP", "Na", "NIDiasABP", "NIMAP", "NISysABP", "PaCO2"),
    *("PaO2", "pH", "Platelets", "RespRate", "SaO2", "SysABP", "Temp", "TroponinI", "TroponinT", "Urine", "WBC"),
)
_HEADER, _HOURS, _FOLDS = "Time,Parameter,Value", 48, 5


def read(paths: Sequence[Path]) -> Records:
    """Parse the stays into hourly grids."""
    stays = {}
    for name, text in files.contents(paths, _STAY):
        lines = [line for line in text.splitlines() if line.strip()]
        files.check_rectangular(name, lines, ",")
        if lines[0] != _HEADER:
            raise files.damaged(name, f"its first line is not {_HEADER}")
        stays[Path(name).stem] = lines[1:]
    patients, name = sorted(stays), f"A stay under {paths[0].parent}"
    frame = files.read_csv(name, "\n".join([_HEADER, *(line for patient in patients for line in stays[patient])]))
    readings = pd.DataFrame(
        {
            "stay": np.repeat(np.arange(len(patients)), [len(stays[patient]) for patient in patients])[frame.index],
            "hour": files.numbers(name, frame[["Time"]].astype(str).replace(":.*", "", regex=True), int)[:, 0],
            "feature": pd.Index(FEATURES).get_indexer(pd.Index(frame["Parameter"])),
            "value": files.numbers(name, frame[["Value"]])[:, 0],
        }
    )
    kept = readings[(readings["feature"] >= 0) & readings["hour"].between(0, _HOURS - 1)]
    last = kept.drop_duplicates(["stay", "hour", "feature"], keep="last")
    values = np.full((len(patients), _HOURS, len(FEATURES)), np.nan, np.float32)
    values[last["stay"], last["hour"], last["feature"]] = last["value"]
    return Records(join(list(values)), FEATURES, tuple(patients))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Seeds 1 to 5 are the five folds of one shuffle, so together they test every stay once."""
    stays = len(records.owners)
    order = np.roll(np.random.default_rng(0).permutation(stays), -((seed - 1) % _FOLDS * stays // _FOLDS))
    groups = np.split(order, [stays // _FOLDS, stays * 3 // 10])
    test, validation, train = (records.series.select(np.sort(group)) for group in groups)
    units = Scaler.fit(records.series)
    return Splits(train, validation, test, records.features, scoring_units=(units.mean, units.deviation))
