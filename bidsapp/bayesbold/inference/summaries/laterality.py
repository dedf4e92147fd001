"""The laterality index, (left − right) / (left + right), over a range of thresholds."""

from typing import Any

import numpy as np

from bayesbold.arrays import Floats

MIDLINE_GAP_MM = 5.0
"""Voxels nearer to the midline than this count for neither side."""


def laterality_table(z: Floats, is_active: Floats, rightwards_mm: Floats) -> dict[str, list[Any]]:
    """First the voxels marked active, then those whose z exceeds each tenth of the peak."""
    thresholds = np.linspace(0.1, 0.9, 9) * z.max() if z.max() > 0 else []
    selections = [is_active > 0, *(z > threshold for threshold in thresholds)]
    left = [int((chosen & (rightwards_mm < -MIDLINE_GAP_MM)).sum()) for chosen in selections]
    right = [int((chosen & (rightwards_mm > MIDLINE_GAP_MM)).sum()) for chosen in selections]
    return {
        "selection": ["marked active", *(f"z > {threshold:.2f}" for threshold in thresholds)],
        "z_threshold": [np.nan, *thresholds],
        "left_voxels": left,
        "right_voxels": right,
        "laterality_index": [
            (a - b) / (a + b) if a + b else np.nan for a, b in zip(left, right, strict=True)
        ],
    }
