"""Runs and maps on a surface, written by nibabel under fMRIPrep's names."""

import functools
import json
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis, SeriesAxis
from scipy.spatial import ConvexHull

from bayesbold.dataset.confounds import MOTION
from bayesbold.derivatives.files import tsv_bytes
from bayesbold.design.hrf import Hrf
from tests.support.datasets import BLOCKS, STEM, VOLUMES, events_text

COUNT = 1200
"""Vertices in each hemisphere."""
SIDES = {"L": "left", "R": "right"}
VOXEL_GRID = (12, 8, 8)
VOXEL_AFFINE = nib.affines.from_matvec(2.0 * np.eye(3), (-11, -20, 0))
VOXELS = np.argwhere(np.pad(np.ones((10, 6, 6)), 1))
IS_LEFT_THALAMUS = VOXELS[:, 0] < 6
IS_ACTIVE_VOXEL = (np.abs(VOXELS - (4, 3, 3)) <= 1).all(axis=1)
"""They touch the right thalamus."""


@functools.cache
def hemisphere(side, count=COUNT):
    """An egg with evenly spread vertices, about 3.5 mm apart: its points and its triangles."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    unit = np.column_stack([heights, radii * np.cos(turns), radii * np.sin(turns)])
    triangles = ConvexHull(unit).simplices
    is_inward = np.linalg.det(unit[triangles]) < 0
    triangles[is_inward] = triangles[is_inward, ::-1]
    if side == "L":
        return (unit * (-22, 42, 30) - (36, 0, 0)).astype(np.float32), triangles[:, ::-1].astype(np.int32)
    return (unit * (22, 42, 30) + (36, 0, 0)).astype(np.float32), triangles.astype(np.int32)


def is_cortex(count=COUNT):
    """The last vertices face the midline."""
    return np.arange(count) < 0.9 * count


def patch(side):
    """About 400 mm² on the lateral side: in front on the left, and behind on the right."""
    centre = (-50, 25, 10) if side == "L" else (50, -25, 10)
    return np.linalg.norm(hemisphere(side)[0] - centre, axis=1) < 11.5


def series(is_active, condition, seed):
    """(volumes, elements), with a response of 2% in noise of 1%."""
    response = Hrf("spm").convolve(BLOCKS[condition], 2.0 * np.arange(VOLUMES) + 1)
    noise = np.random.default_rng(seed).standard_normal((VOLUMES, len(is_active)))
    return (1000 + 10 * noise + 20 * np.outer(response, is_active)).astype(np.float32)


def cortical_series(seed=0):
    """Each hand's area lies in the opposite hemisphere."""
    return {"L": series(patch("L"), "right", [seed, 0]), "R": series(patch("R"), "left", [seed, 1])}


def save_gifti(path, maps, labels=None, **array_settings):
    """`maps` is (vertices,) or (maps, vertices)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = np.int32 if labels else np.float32
    image = nib.GiftiImage(
        darrays=[nib.gifti.GiftiDataArray(row.astype(kind), **array_settings) for row in np.atleast_2d(maps)]
    )
    for key, name in (labels or {}).items():
        image.labeltable.labels.append(nib.gifti.GiftiLabel(key))
        image.labeltable.labels[-1].label = name
    image.to_filename(path)
    return path


def save_mesh(path, points, triangles):
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = [
        nib.gifti.GiftiDataArray(points.astype(np.float32), "NIFTI_INTENT_POINTSET"),
        nib.gifti.GiftiDataArray(triangles.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    nib.GiftiImage(darrays=arrays).to_filename(path)
    return path


def brain_models(voxel_order=slice(None)):
    """The cortex and two thalami; and where each row stands among all left vertices, all right ones and `VOXELS`."""
    vertices = np.flatnonzero(is_cortex())
    axis = BrainModelAxis.from_surface(vertices, COUNT, "cortex_left")
    axis += BrainModelAxis.from_surface(vertices, COUNT, "cortex_right")
    rows = [vertices, COUNT + vertices]
    for name, is_member in (("thalamus_left", IS_LEFT_THALAMUS), ("thalamus_right", ~IS_LEFT_THALAMUS)):
        members = np.flatnonzero(is_member)[voxel_order]
        axis += BrainModelAxis(name, voxel=VOXELS[members], affine=VOXEL_AFFINE, volume_shape=VOXEL_GRID)
        rows.append(2 * COUNT + members)
    return axis, np.concatenate(rows)


def save_cifti(path, maps, axis, repetition_time=2.0):
    """`maps` is (maps, rows). The name says whether they are a series."""
    path.parent.mkdir(parents=True, exist_ok=True)
    is_series = ".dtseries." in path.name
    first = SeriesAxis(0, repetition_time, len(maps)) if is_series else ScalarAxis(["map"] * len(maps))
    nib.Cifti2Image(maps.astype(np.float32), (first, axis)).to_filename(path)
    return path


@dataclass
class SurfaceStudy:
    """Adds fMRIPrep's surfaces to a `Study`, which has no BOLD image of its own."""

    study: object

    def __post_init__(self):
        self.root = self.study.folder / "fmriprep"

    def anat(self, ending, subject="sub-01"):
        return self.root / subject / "anat" / f"{subject}_{ending}"

    def add_meshes(self, entities="", subject="sub-01"):
        for side in SIDES:
            save_mesh(self.anat(f"hemi-{side}{entities}_midthickness.surf.gii", subject), *hemisphere(side))
        return self

    def add_gifti(self, stem=STEM, name="hemi-{}_space-fsnative", parts=None, **sidecar):
        for side, maps in (parts or cortical_series()).items():
            save_gifti(self.study.path(f"{name.format(side)}_bold.func.gii", stem, self.root), maps)
            self._describe(stem, name.format(side), sidecar)
        return self

    def add_cifti(self, stem=STEM, seed=0, voxel_order=slice(None), **sidecar):
        axis, rows = brain_models(voxel_order)
        whole = np.hstack([*cortical_series(seed).values(), series(IS_ACTIVE_VOXEL, "right", [seed, 2])])
        save_cifti(
            self.study.path("space-fsLR_den-91k_bold.dtseries.nii", stem, self.root), whole[:, rows], axis
        )
        self._describe(stem, "space-fsLR_den-91k", sidecar)
        return self

    def flags(self, space):
        return "--derivatives", self.root, "--space", space

    def _describe(self, stem, name, sidecar):
        self.study.path(f"{name}_bold.json", stem, self.root).write_text(
            json.dumps({"RepetitionTime": 2.0, **sidecar})
        )
        table = dict(zip(MOTION, np.random.default_rng(0).normal(0, 0.01, (6, VOLUMES)), strict=True))
        self.study.path("desc-confounds_timeseries.tsv", stem, self.root).write_bytes(tsv_bytes(table))
        events = self.study.path("events.tsv", stem)
        events.parent.mkdir(parents=True, exist_ok=True)
        events.write_text(events_text())
