"""Pictures and their colours. Their labels are the page's own text, which stays legible at any width."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex
from PIL import Image
from scipy import ndimage

from bayesbold.arrays import Array

SIGNED = LinearSegmentedColormap.from_list(
    "signed", [(0, "#0a1478"), (0.499, "#3c82ff"), (0.501, "#f07d00"), (0.75, "#ffc52e"), (1, "#ffff8c")]
)
"""Blue against orange stays apart under colour blindness. Lightness rises throughout, so it survives grey print."""
RISING = colormaps["viridis"]
ON_WHITE = colormaps["RdBu_r"]
_KEY_SHARES = (0, 0.125, 0.25, 0.375, 0.499, 0.501, 0.625, 0.75, 0.875, 1)
_LESION = (255, 60, 255)
_OUTLINES = {1: (0, 0, 0), -1: (255, 255, 255)}
"""Around the significant voxels of each sign: dark around the light colours, and light around the dark ones."""
_CHEQUER_GREYS = (30, 175)
_HATCH_SPACING = 6
_HATCH_OPACITY = 100


@dataclass(frozen=True)
class Scale:
    """Colours for the values from `low` to `high`."""

    low: float
    high: float
    colour_map: Colormap

    @classmethod
    def spanning(cls, low: float, high: float) -> "Scale":
        """With 0 in the middle if there are both signs."""
        return cls(-(top := max(-low, high)), top, SIGNED) if low < 0 < high else cls(low, high, RISING)

    def colours(self, values: Array) -> Array:
        """Red, green and blue from 0 to 255, along a new last axis."""
        shares = (np.nan_to_num(values) - self.low) / (self.high - self.low or 1)
        return np.asarray(255 * self.colour_map(shares)[..., :3])

    @property
    def stops(self) -> list[tuple[float, str]]:
        """For the key's gradient in the style sheet."""
        return [(share, to_hex(self.colour_map(float(share)))) for share in _KEY_SHARES]


@dataclass(frozen=True)
class Layer:
    """What a figure shows. Each array is an image of the result."""

    values: Array
    """NaN where nothing is shown."""
    scale: Scale
    ruled_out: Array | None = None
    significant: Array | None = None
    """+1 or −1 where an outline is wanted."""

    def mapped(self, convert: Callable[[Array], Array]) -> "Layer":
        """The same layer, with each of its images converted."""
        ruled_out, significant = (
            None if image is None else convert(image) for image in (self.ruled_out, self.significant)
        )
        return Layer(convert(self.values), self.scale, ruled_out, significant)

    def drawn_on(self, backdrop: Array, sample: Callable[[Array], Array], has_data: Array) -> Array:
        """A picture of (height, width, 3). `sample` gives an image's value at each pixel."""
        picture = backdrop.copy()
        sampled = sample(self.values)
        is_shown = ~np.isnan(sampled) & (sample(has_data) > 0)
        picture[is_shown] = self.scale.colours(sampled[is_shown])
        if self.significant is not None:
            signs = sample(self.significant)
            for sign, colour in _OUTLINES.items():
                picture[outline(signs == sign, 1) & (signs == 0)] = colour
        return picture

    def hatch(self, sample: Callable[[Array], Array]) -> str:
        """A transparent picture with thin lines where an effect is ruled out. Empty if there is no such pixel."""
        if self.ruled_out is None or not (is_ruled_out := sample(self.ruled_out) > 0).any():
            return ""
        # A light line beside a dark one shows on any grey.
        phase = _diagonals(is_ruled_out) % _HATCH_SPACING
        is_drawn = is_ruled_out & (phase < 2) & np.isnan(sample(self.values))
        return data_uri(np.dstack([255 * (phase == 0), _HATCH_OPACITY * is_drawn]))


@dataclass(frozen=True)
class Frame:
    """The labels of one picture."""

    label: str
    sides: tuple[str, str]
    peak: tuple[float, float] | None = None
    """Where to draw a ring, in percent from the left and from the top."""


class Picture(NamedTuple):
    """One slice or view, as data URIs. The hatch lies apart, so that the reader can switch it off."""

    frame: Frame
    source: str
    hatch: str = ""


@dataclass(frozen=True)
class Figure:
    """A row of slices or views, each with its picture."""

    caption: str
    slices: list[Picture]
    scale: Scale | None = None
    columns: int | None = None
    """Where the style sheet's own number does not fit."""


def outline(region: Array, width: int) -> Array:
    """The pixels around a region."""
    edge: Array = ndimage.binary_dilation(region, iterations=width) & ~region
    return edge


def draw_no_data(picture: Array, region: Array) -> None:
    """A chequerboard, in place. It needs no colour, and is unlike the hatch of what is ruled out."""
    rows, columns = np.nonzero(region)
    picture[rows, columns] = np.take(_CHEQUER_GREYS, (rows // 2 + columns // 2) % 2)[:, None]


def draw_lesion(picture: Array, region: Array) -> None:
    """A dashed outline, in place. The dashes tell it from a cluster's outline where colours do not."""
    edge = outline(region, 2)
    picture[edge] = 255
    picture[edge & (_diagonals(region) % 8 < 5)] = _LESION


def _diagonals(pixels: Array) -> Array:
    numbers: Array = np.indices(pixels.shape).sum(axis=0)
    return numbers


def data_uri(picture: Array) -> str:
    """A PNG that can stand in the page itself, from grey or coloured pixels of 0 to 255."""
    Image.fromarray(picture.astype(np.uint8)).save(png := io.BytesIO(), "png", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
