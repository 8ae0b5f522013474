"""The paper's feature-drop experiment on Jena weather: the main table's data, with a larger batch.

    python -m procti_jax.main --config=configs/weather_drops.py[:tuned|:large|:fast|:mixer]

docs/reproducing.md describes the protocol.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "weather"
    config.data.protocol = "published_drops"
    config.data.window = 96
    config.eval.ratios = ()
    if recipe == "paper":
        config.train.batch_size = 64
    return config
