"""The paper's feature-drop experiment on PhysioNet 2019: five vital signs, with the full-width model.

    python -m procti_jax.main --config=configs/physionet_drops.py[:tuned|:large|:fast|:mixer]

Natural gaps stay gaps: the authors' script allows for them, and we have not seen its prepared data.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "physionet"
    config.data.protocol = "published_drops"
    config.data.window = 96
    config.eval.ratios = ()
    if recipe == "paper":
        config.train.batch_size = 64
    return config
