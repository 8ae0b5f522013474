"""Your own data: any table that `procti` reads, or a .npy or .npz (key X) of [sample, step, feature].

    python -m procti_jax.main --config=configs/table.py[:tuned|:large|:fast|:mixer] --config.data.path=FILE

docs/tutorials/procti-on-your-data.md says how it is split, and how to fill later data with the finished run.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "table"
    # 96 steps, or the length of the series where there are many short ones.
    config.data.window = 0
    config.eval.drops = (1,)
    if recipe == "paper":
        config.train.batch_size = 16
    return config
