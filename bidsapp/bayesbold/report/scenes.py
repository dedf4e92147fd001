"""What a contrast's maps are drawn on: slices of a volume, or views of the cortex."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset.images import Volume, open_image, read_volume
from bayesbold.dataset.surfaces.grayordinates import Subcortex
from bayesbold.derivatives.reading import Result, as_numbers
from bayesbold.report.drawing import Figure, Layer, Picture, data_uri, draw_lesion, draw_no_data
from bayesbold.report.glass import glass_brain
from bayesbold.report.slices import LARGE_PIXELS, SMALL_PIXELS, Cutter, Ground
from bayesbold.report.views import Inflated, View, facing_views, inflate, side_view
from bayesbold.space.surface_output import Cortex
from bayesbold.space.templates import bundled_template
from bayesbold.space.warp import coarsened

Row = Mapping[str, str]
"""Of the table of clusters."""
_VIEW_PIXELS = 440
_CLOSE_UP_PIXELS = 270


def position(row: Row) -> Floats:
    """Its peak, in mm."""
    return as_numbers([row["x"], row["y"], row["z"]])


class Scene(ABC):
    """The figures of one result."""

    has_data: Bools

    @abstractmethod
    def read(self, path: Path) -> Array | None:
        """A map of the result. None stands for a series of maps."""

    @abstractmethod
    def of_result(self, result: Result) -> "Scene":
        """The same slices or views, for another result of the contrast."""

    @abstractmethod
    def overview(self, caption: str, layer: Layer) -> Figure:
        """The whole brain, in small pictures."""

    @abstractmethod
    def lead(self, caption: str, layer: Layer, largest: Row | None) -> Figure:
        """The large figure that opens a contrast."""

    @abstractmethod
    def close_up(self, caption: str, layer: Layer, cluster: Row) -> Figure:
        """At a cluster's peak."""

    def glass_brain(self, caption: str, layer: Layer) -> Figure | None:
        """None where the other figures hide nothing."""
        return None


def scene_of(result: Result, clusters: Sequence[Row], threads: int) -> Scene:
    """`clusters` are those that the overview should show."""
    kind = SurfaceScene if result.preparation.cortex else SliceScene
    return kind(result, clusters, threads)


def _data_path(result: Result) -> Path:
    """A posterior's variance can be 0 where there are data, but its effective sample size cannot."""
    return result.path(next(filter(result.has, ("ess", "variance", "F"))))


class SliceScene(Scene):
    """Slices through the underlay."""

    def __init__(self, result: Result, clusters: Sequence[Row], threads: int) -> None:
        preparation = result.preparation
        facts = preparation.sidecar
        lesion = preparation.volume(facts.lesion_mask) if facts.lesion_mask else None
        self._new_ground = functools.partial(
            Ground, preparation.volume(facts.underlay), lesion=lesion, threads=threads
        )
        self._stand_on(read_volume(_data_path(result)))
        self._cutter = Cutter(self.ground.has_data, facts.sides_known)
        self._cuts = self._cutter.row([position(row) for row in clusters])
        self._midline = facts.midline if facts.sides_known else None

    def read(self, path: Path) -> Array | None:
        return read_volume(path).values if len(open_image(path).shape) <= 3 else None

    def of_result(self, result: Result) -> Scene:
        volume = read_volume(_data_path(result))
        if volume.grid.matches(self.ground.has_data.grid) and np.array_equal(
            volume.values != 0, self.has_data
        ):
            return self
        other = copy.copy(self)
        other._stand_on(volume)
        return other

    def overview(self, caption: str, layer: Layer) -> Figure:
        return self.ground.figure(caption, self._cuts, layer)

    def lead(self, caption: str, layer: Layer, largest: Row | None) -> Figure:
        where = "the largest cluster's peak, which is ringed" if largest else "the middle of the brain"
        planes = self._cutter.three_planes(position(largest) if largest else None, LARGE_PIXELS)
        return self.ground.figure(f"{caption} The planes pass through {where}.", planes, layer)

    def close_up(self, caption: str, layer: Layer, cluster: Row) -> Figure:
        return self.ground.figure(caption, self._cutter.three_planes(position(cluster), SMALL_PIXELS), layer)

    def glass_brain(self, caption: str, layer: Layer) -> Figure | None:
        return glass_brain(caption, layer, self.ground, self._cutter, self._midline)

    def _stand_on(self, volume: Volume) -> None:
        self.has_data = volume.values != 0
        self.ground = self._new_ground(Volume(self.has_data.astype(np.float32), volume.grid))


class SurfaceScene(Scene):
    """Lateral and medial views of each hemisphere, and slices through any subcortical voxels."""

    def __init__(self, result: Result, clusters: Sequence[Row], threads: int) -> None:
        self._preparation = preparation = result.preparation
        assert preparation.cortex is not None
        self.cortex = preparation.cortex
        self.inflated, self._views = _hemispheres(self.cortex, threads)
        self._threads = threads
        self.has_data = preparation.surface_image(_data_path(result)) != 0
        lesion = preparation.sidecar.lesion_mask
        self.lesion = preparation.surface_image(preparation.folder / lesion) if lesion else None
        self._ground = None
        subcortex = self.cortex.layout.subcortex
        if subcortex and self.has_data[self.cortex.layout.vertex_count :].any():
            self.underlay = _template_under(subcortex)
            self._ground = Ground(
                self.underlay, self.subcortical(self.has_data), None, threads, shows_gaps=False
            )
            self._cutter = Cutter(self._ground.has_data, sides_known=True)
            peaks = [position(row) for row in clusters if row["vertex"] == "n/a"]
            self._cuts = self._cutter.row(peaks, count=4)

    def read(self, path: Path) -> Array | None:
        return self._preparation.surface_image(path)

    def of_result(self, result: Result) -> Scene:
        other = copy.copy(self)
        other.has_data = self._preparation.surface_image(_data_path(result)) != 0
        return other

    def subcortical(self, image: Array) -> Volume:
        """An image's voxels, on their grid."""
        subcortex = self.cortex.layout.subcortex
        assert subcortex is not None
        values = np.zeros(subcortex.grid.shape, np.float32)
        values[tuple(subcortex.voxels.T)] = image[self.cortex.layout.vertex_count :]
        return Volume(values, subcortex.grid)

    def overview(self, caption: str, layer: Layer) -> Figure:
        return Figure(
            caption, self._pictures(layer), layer.scale, columns=4 if self._ground else len(self._views)
        )

    def lead(self, caption: str, layer: Layer, largest: Row | None) -> Figure:
        caption += " The cortex is partly inflated, and its sulci are darker."
        return Figure(caption, self._pictures(layer), layer.scale, columns=4 if self._ground else 2)

    def close_up(self, caption: str, layer: Layer, cluster: Row) -> Figure:
        if self._ground and cluster["vertex"] == "n/a":
            planes = self._cutter.three_planes(position(cluster), SMALL_PIXELS)
            return self._ground.figure(caption, planes, self._subcortical_layer(layer))
        hemisphere = cluster["structure"][0]
        views = facing_views(self.inflated[hemisphere], hemisphere, int(cluster["vertex"]), _CLOSE_UP_PIXELS)
        return Figure(caption, self._drawn(views, layer), layer.scale, columns=2)

    def _pictures(self, layer: Layer) -> list[Picture]:
        pictures = self._drawn(self._views, layer)
        if self._ground:
            pictures += self._ground.figure("", self._cuts, self._subcortical_layer(layer)).slices
        return pictures

    def _drawn(self, views: Sequence[View], layer: Layer) -> list[Picture]:
        with ThreadPoolExecutor(self._threads) as pool:
            return list(pool.map(lambda view: self._picture(view, layer), views))

    def _subcortical_layer(self, layer: Layer) -> Layer:
        return layer.mapped(lambda image: self.subcortical(image).values)

    def _picture(self, view: View, layer: Layer) -> Picture:
        def sample(image: Array) -> Array:
            return view.sample(image[self.cortex.layout.vertices_of(view.hemisphere)])

        backdrop = np.repeat(view.sample(self.inflated[view.hemisphere].greys)[..., None], 3, axis=2)
        draw_no_data(backdrop, sample(~self.has_data) > 0)
        picture = layer.drawn_on(backdrop, sample, self.has_data) * view.light
        if self.lesion is not None:
            draw_lesion(picture, sample(self.lesion) > 0)
        return Picture(view, data_uri(picture), layer.hatch(sample))


@functools.lru_cache(maxsize=1)
def _hemispheres(cortex: Cortex, threads: int) -> tuple[dict[str, Inflated], list[View]]:
    """All contrasts of a task share them."""
    with ThreadPoolExecutor(threads) as pool:
        inflated = dict(zip(cortex.surfaces, pool.map(inflate, cortex.surfaces.values()), strict=True))
        views = [
            pool.submit(side_view, inflated[hemisphere], hemisphere, is_lateral, _VIEW_PIXELS)
            for is_lateral in (True, False)
            for hemisphere in inflated
        ]
    return inflated, [view.result() for view in views]


@functools.lru_cache(maxsize=1)
def _template_under(subcortex: Subcortex) -> Volume:
    """CIFTI's voxels lie in MNI space."""
    template = coarsened(bundled_template().read()[0], subcortex.grid)
    return Volume(template.values * np.float32(255 / max(template.values.max(), 1)), subcortex.grid)
