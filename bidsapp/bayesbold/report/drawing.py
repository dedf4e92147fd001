"""Pictures and their colours. Their labels are the page's own text, which stays legible at any width."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from bayesbold.arrays import Array

Stops = Sequence[tuple[float, str]]
SIGNED: Stops = (
    (0, "#9ff5ff"),
    (0.25, "#2f8cff"),
    (0.499, "#2438b8"),
    (0.501, "#b81d1d"),
    (0.75, "#ff7a1a"),
    (1, "#fff27a"),
)
RISING: Stops = ((0, "#440154"), (0.25, "#3b528b"), (0.5, "#21918c"), (0.75, "#5ec962"), (1, "#fde725"))
ON_WHITE: Stops = ((0, "#2166ac"), (0.5, "#f7f7f7"), (1, "#b2182b"))


@dataclass(frozen=True)
class Scale:
    """Colours for the values from `low` to `high`."""

    low: float
    high: float
    stops: Stops

    @classmethod
    def spanning(cls, low: float, high: float) -> "Scale":
        """With 0 in the middle if there are both signs."""
        return cls(-(top := max(-low, high)), top, SIGNED) if low < 0 < high else cls(low, high, RISING)

    def colours(self, values: Array) -> Array:
        """Red, green and blue from 0 to 255, along a new last axis."""
        shares = (np.nan_to_num(values) - self.low) / (self.high - self.low or 1)
        channels = np.array([list(bytes.fromhex(colour[1:])) for _, colour in self.stops]).T
        return np.stack(
            [np.interp(shares, [share for share, _ in self.stops], each) for each in channels], axis=-1
        )


def data_uri(picture: Array) -> str:
    """A PNG that can stand in the page itself, from grey or coloured pixels of 0 to 255."""
    Image.fromarray(picture.astype(np.uint8)).save(png := io.BytesIO(), "png", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
