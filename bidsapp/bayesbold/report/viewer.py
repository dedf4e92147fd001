"""What the page's viewer is given. A volume is one part, and so is each hemisphere and the subcortex."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Array
from bayesbold.dataset.surfaces.names import HEMISPHERES
from bayesbold.report.drawing import SIGNED, Scale
from bayesbold.report.panels import Panel
from bayesbold.report.scenes import SliceScene, SurfaceScene
from bayesbold.space.surface_images import mesh_image
from bayesbold.space.volume_images import gzipped, nifti_bytes, picture_bytes

_MAPS = {"z": "z", "decision": "decision", "pActive": "pactive", "ruledOut": "ruledout"}
"""The script's name for each `stat`."""


def viewer_data(sections: Sequence[Sequence[Panel]]) -> dict[str, Any]:
    """For each section, an entry for each of its results; and the files that those name."""
    embedder = _Embedder()
    entries = [[embedder.entry(panel) for panel in panels] for panels in sections]
    # Each sign's colours, from the faintest value to the strongest.
    colours = [
        Scale(-1, 1, SIGNED).colours(sign * np.linspace(0.005, 1, 5)).round().tolist() for sign in (1, -1)
    ]
    return {"sections": entries, "files": embedder.files, "colours": colours}


class _Embedder:
    """Keeps each file once."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        self._meshes: dict[tuple[object, str], dict[str, str]] = {}

    def entry(self, panel: Panel) -> dict[str, Any]:
        scene = panel.scene
        assert isinstance(scene, SliceScene | SurfaceScene)
        return {
            "model": panel.result.model,
            "limit": panel.limit,
            "signNames": panel.result.sign_names,
            "selectedAs": panel.result.selected_as,
            "start": [float(panel.clusters[0][axis]) for axis in "xyz"] if panel.clusters else None,
            "parts": self._surface(panel, scene)
            if isinstance(scene, SurfaceScene)
            else [self._volume(panel, scene)],
        }

    def _volume(self, panel: Panel, scene: SliceScene) -> dict[str, Any]:
        """The derivative files themselves go into the page, so that the viewer cannot differ from them."""
        result = panel.result
        folder, facts = result.preparation.folder, result.preparation.sidecar
        return {
            **{name: self._file(result.path(stat)) for name, stat in _MAPS.items() if result.has(stat)},
            "underlay": self._file(folder / facts.underlay),
            "lesion": facts.lesion_mask and self._file(folder / facts.lesion_mask),
            "mask": self._file(nifti_bytes(scene.has_data.astype(np.uint8), scene.ground.has_data.grid)),
            "sidesKnown": facts.sides_known,
            "elements": "voxels",
        }

    def _surface(self, panel: Panel, scene: SurfaceScene) -> list[dict[str, Any]]:
        result = panel.result
        layout = scene.cortex.layout
        images: dict[str, Any] = {
            name: scene.read(result.path(stat)) for name, stat in _MAPS.items() if result.has(stat)
        }
        images |= {"mask": scene.has_data} | ({} if scene.lesion is None else {"lesion": scene.lesion})
        parts: list[dict[str, Any]] = []
        for hemisphere in layout.vertex_counts:
            maps = {
                name: self._floats(image[layout.vertices_of(hemisphere)]) for name, image in images.items()
            }
            name = f"{HEMISPHERES[hemisphere]} cortex"
            parts.append(
                {**maps, **self._mesh(scene, hemisphere), "name": name, "elements": f"vertices of the {name}"}
            )
        if layout.subcortex and scene.has_data[layout.vertex_count :].any():
            grid = layout.subcortex.grid
            maps = {
                name: self._file(nifti_bytes(scene.subcortical(image).values, grid))
                for name, image in images.items()
            }
            about = {"name": "subcortex", "elements": "subcortical voxels", "sidesKnown": True}
            parts.append({**maps, **about, "underlay": self._file(picture_bytes(scene.underlay))})
        return parts

    def _mesh(self, scene: SurfaceScene, hemisphere: str) -> dict[str, str]:
        key = (scene.cortex, hemisphere)
        if key not in self._meshes:
            inflated = scene.inflated[hemisphere]
            self._meshes[key] = {
                "mesh": self._file(mesh_image(inflated.surface, hemisphere).to_bytes()),
                "points": self._floats(scene.cortex.surfaces[hemisphere].points),
                "greys": self._floats(inflated.greys.round()),
            }
        return self._meshes[key]

    def _floats(self, values: Array) -> str:
        return self._file(gzipped(values.astype("<f4").tobytes()))

    def _file(self, source: Path | bytes) -> str:
        content = source if isinstance(source, bytes) else source.read_bytes()
        key = hashlib.sha256(content).hexdigest()[:12]
        if key not in self.files:
            self.files[key] = base64.b64encode(content).decode()
        return key
