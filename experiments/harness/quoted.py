"""Quoted figures, none of them measured here. Those of the ProCTI paper are on its own (`published`) protocol."""

import pandas as pd

# Its Gait data is not ours, so those figures are left out.
_SETS = ["beijing", "physionet", "weather", "stock"]


def _by_set(figures: dict[str, tuple[float, ...]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(figures, orient="index", columns=_SETS)


# Mean MAE over the four Markov ratios.
MARKOV = _by_set(
    {
        "ProCTI": (0.153, 0.259, 0.095, 2.223),
        "FGTI": (0.159, 0.362, 0.113, 3.186),
        "BRITS": (0.217, 0.505, 0.148, 3.880),
        "CSDI": (0.186, 0.456, 0.125, 2.842),
        "SCINet": (0.341, 0.401, 0.276, 2.671),
        "iTransformer": (0.405, 0.413, 0.283, 2.622),
        "TIDER": (0.722, 0.751, 0.649, 5.278),
        "MTSCI": (0.282, 0.526, 0.278, 3.762),
        "Diffusion-TS": (0.256, 0.544, 0.246, 4.302),
        "PaD-TS": (0.699, 0.865, 0.176, 4.987),
    }
)
RMSE = _by_set(
    {"ProCTI": (0.414, 1.383, 0.274, 2.808), "FGTI": (0.437, 2.970, 0.298, 4.046), "CSDI": (0.464, 4.919, 0.334, 3.223)}
)
RATIOS = (0.1, 0.3, 0.5, 0.7)
# MAE at each of those, as the mean of five seeds.
BY_RATIO = {
    "beijing": {
        "ProCTI": (0.103, 0.128, 0.169, 0.214),
        "FGTI": (0.105, 0.130, 0.176, 0.225),
        "CSDI": (0.096, 0.130, 0.217, 0.299),
    },
    "physionet": {
        "ProCTI": (0.203, 0.223, 0.278, 0.332),
        "FGTI": (0.273, 0.322, 0.397, 0.459),
        "CSDI": (0.426, 0.427, 0.480, 0.489),
    },
    "weather": {
        "ProCTI": (0.062, 0.076, 0.097, 0.146),
        "FGTI": (0.073, 0.085, 0.111, 0.182),
        "CSDI": (0.109, 0.120, 0.125, 0.144),
    },
    "stock": {
        "ProCTI": (1.348, 2.121, 2.546, 2.876),
        "FGTI": (2.678, 3.039, 3.370, 3.658),
        "CSDI": (1.875, 2.355, 3.151, 3.986),
    },
}
# From separate runs, on the protocol `published_drops`.
ONE_DROPPED = _by_set({"ProCTI": (0.419, 0.747, 0.269, 4.580)})
ABLATION = _by_set(
    {
        "A": (0.1566, 0.228, 0.149, 3.2606),
        "B": (0.1518, 0.219, 0.113, 2.6317),
        "C": (0.1519, 0.217, 0.119, 2.4705),
        "D": (0.1591, 0.221, 0.139, 2.9831),
        "E": (0.1515, 0.219, 0.096, 2.2686),
        "F": (0.1910, 0.214, 0.102, 3.1198),
        "G": (0.1938, 0.223, 0.104, 2.8556),
    }
)
# On validation data.
BANK_SIZE = _by_set(
    {
        "16 prototypes": (0.200, 0.222, 0.102, 0.894),
        "32 prototypes": (0.158, 0.224, 0.118, 0.835),
        "64 prototypes": (0.202, 0.216, 0.095, 1.030),
    }
)
# Of 32: those with over half of an even share of attention, and those that hold 90% of it.
PROTOTYPES_IN_USE = {"beijing": "32, 29", "physionet": "32, 29", "weather": "32, 29", "stock": "31, 27"}


def beside(figures: pd.DataFrame, row: str, dataset: str, protocol: str) -> float | None:
    """The quoted figure, if it was scored on cells like ours. Stock has no gaps, so `measured` is `published` there."""
    protocol = "published" if (dataset, protocol) == ("stock", "measured") else protocol
    comparable = protocol == ("published_drops" if figures is ONE_DROPPED else "published")
    return figures.get(dataset, {}).get(row) if comparable else None


# CSDI (Tashiro et al., NeurIPS 2021) on PhysioNet 2012: MAE and CRPS by share hidden. Quoted at second hand.
CSDI_ON_POINTS = {0.1: (0.217, 0.238), 0.5: (None, 0.330), 0.9: (0.481, 0.522)}

# HELIX (Zhang et al., ICML 2026) on TSI-Bench.
HELIX = {
    (name, mask): error
    for name, errors in (
        ("etth1", (0.128, 0.189, 0.429, 0.489, 0.372)),
        ("beijing", (0.073, 0.102, 0.190, 0.166, 0.131)),
    )
    for mask, error in zip(("point0.1", "point0.5", "point0.9", "subsequence", "block"), errors, strict=True)
}
# TSI-Bench (Du et al., 2024): its best learned model, that model's MAE, and linear interpolation's.
TSI_BENCH = {
    ("etth1", "point0.1"): ("SAITS", 0.144, 0.197),
    ("etth1", "point0.5"): ("SAITS", 0.223, 0.267),
    ("etth1", "point0.9"): ("SAITS", 0.507, 0.616),
    ("etth1", "subsequence"): ("CSDI", 0.558, 0.722),
    ("etth1", "block"): ("CSDI", 0.401, 0.527),
    ("beijing", "point0.1"): ("CSDI", 0.102, 0.112),
    ("beijing", "point0.5"): ("CSDI", 0.144, 0.165),
    ("beijing", "point0.9"): ("Informer", 0.258, 0.366),
    ("beijing", "subsequence"): ("BRITS", 0.193, 0.358),
    ("beijing", "block"): ("CSDI", 0.181, 0.285),
    ("pedestrian", "point0.1"): ("Crossformer", 0.119, 0.167),
    ("pedestrian", "point0.5"): ("Crossformer", 0.191, 0.247),
    ("pedestrian", "point0.9"): ("StemGNN", 0.465, 0.517),
    ("pedestrian", "subsequence"): ("Pyraformer", 0.513, 0.551),
}
