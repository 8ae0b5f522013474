import numpy as np
import pytest

from procti_jax.data import tsi_masks
from procti_jax.data.gaps import gap_lengths


@pytest.mark.parametrize("seed", range(5))
def test_each_mask_hides_what_its_definition_says(seed):
    generator, shape = np.random.default_rng(seed), (75, 48, 7)
    assert tsi_masks.point(generator, shape, 0.9).mean() == pytest.approx(0.1, abs=0.01)
    runs = tsi_masks.subsequence(generator, shape, 0.5)
    assert set(np.unique(gap_lengths(runs))) == {0, 36} and (~runs).any(axis=1).sum() == 350
    blocks = tsi_masks.block(generator, shape, 0.36)
    assert 0.4 < blocks.mean() < 0.6 and gap_lengths(blocks)[~blocks].min() == 6
    assert (~blocks).sum(axis=2)[~blocks.all(axis=2)].min() == 6
