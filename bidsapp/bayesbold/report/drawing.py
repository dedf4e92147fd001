"""Pictures and their colours. Their labels are the page's own text, which stays legible at any width."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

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
LESION = (255, 60, 255)
_NO_DATA = (110, 75, 150)
_SIGNIFICANT = (0, 0, 0)
_RULED_OUT_GAIN = np.array([0.48, 0.68, 0.52])
_RULED_OUT_TINT = np.array([0, 20, 8])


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


@dataclass(frozen=True)
class Layer:
    """What a figure shows. Each array is an image of the result."""

    values: Array
    """NaN where nothing is shown."""
    scale: Scale
    ruled_out: Array | None = None
    outlined: Array | None = None

    def drawn_on(self, backdrop: Array, sample: Callable[[Array], Array], has_data: Array) -> Array:
        """A picture of (height, width, 3). `sample` gives an image's value at each pixel."""
        picture = backdrop.copy()
        if self.ruled_out is not None:
            is_quiet = sample(self.ruled_out) > 0
            picture[is_quiet] = picture[is_quiet] * _RULED_OUT_GAIN + _RULED_OUT_TINT
        sampled = sample(self.values)
        is_shown = ~np.isnan(sampled) & (sample(has_data) > 0)
        picture[is_shown] = self.scale.colours(sampled[is_shown])
        if self.outlined is not None:
            picture[outline(sample(self.outlined) > 0, 1)] = _SIGNIFICANT
        return picture


@dataclass(frozen=True)
class Frame:
    """The labels of one picture."""

    label: str
    sides: tuple[str, str]
    peak: tuple[float, float] | None = None
    """Where to draw a ring, in percent from the left and from the top."""


@dataclass(frozen=True)
class Figure:
    """A row of slices or views, each with its picture."""

    caption: str
    slices: list[tuple[Frame, str]]
    scale: Scale | None = None
    columns: int | None = None
    """Where the style sheet's own number does not fit."""


def outline(region: Array, width: int) -> Array:
    """The pixels around a region."""
    edge: Array = ndimage.binary_dilation(region, iterations=width) & ~region
    return edge


def stripe(picture: Array, region: Array) -> None:
    """Draw the pattern for no data, in place."""
    stripes = np.indices(picture.shape[:2]).sum(axis=0) % 5 < 2
    picture[region & stripes] = _NO_DATA


def data_uri(picture: Array) -> str:
    """A PNG that can stand in the page itself, from grey or coloured pixels of 0 to 255."""
    Image.fromarray(picture.astype(np.uint8)).save(png := io.BytesIO(), "png", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
