"""Gait: gyroscope and accelerometer, in the OU-ISIR file layout.

python -m procti_jax.main --config=configs/gait.py[:tuned|:large|:fast|:mixer]
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "gait"
    config.data.window = 128
    if recipe == "paper":
        config.train.batch_size = 64
    return config
