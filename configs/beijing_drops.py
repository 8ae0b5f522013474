"""The paper's feature-drop experiment on Beijing: its gaps are filled, and its stations joined end to end.

    python -m procti_jax.main --config=configs/beijing_drops.py[:tuned|:large|:fast|:mixer]

Gaps are filled forward and backward, and the joined windows are split 70:15:15.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "beijing"
    config.data.protocol = "published_drops"
    config.data.window = 96
    config.eval.ratios = ()
    if recipe == "paper":
        config.train.batch_size = 16
    return config
