"""The two signs must stay apart for a colour-blind reader, and in grey print."""

import numpy as np
import pytest
from skimage.color import rgb2lab

from bayesbold.report.drawing import Scale

# Machado, Oliveira and Fernandes (2009), at full severity, for linear RGB.
DEFICIENCIES = {
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
}
COLOURS = Scale.spanning(-1, 1).colours(np.linspace(-1, 1, 40)) / 255


@pytest.mark.parametrize("matrix", DEFICIENCIES.values(), ids=DEFICIENCIES)
def test_neither_sign_looks_like_the_other_or_like_grey(matrix):
    seen = np.clip(COLOURS**2.2 @ np.transpose(matrix), 0, 1) ** (1 / 2.2)
    yellowness = rgb2lab(seen)[:, 2]
    assert yellowness[:20].max() < -25
    assert yellowness[20:].min() > 25


def test_lightness_rises_with_the_effect():
    assert (np.diff(rgb2lab(COLOURS)[:, 0]) > 0).all()
