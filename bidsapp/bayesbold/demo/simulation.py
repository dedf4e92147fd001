"""A simulated raw BIDS dataset: a head that moves, with activation whose place and size are known."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import special

from bayesbold.arrays import Float32s, Floats
from bayesbold.dataset.events import Stimulus
from bayesbold.dataset.images import Grid
from bayesbold.derivatives.files import json_bytes, tsv_bytes, write_atomically
from bayesbold.design.hrf import Hrf
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.volume_images import nifti_bytes
from bayesbold.space.warp import world_points

NAME = "BayesBOLD demo: simulated hand movements"
REPETITION_TIME = 2.0
RADII_MM = np.array([58.0, 72.0, 44.0])
# Each condition's spheres: centre (mm), radius (mm), height (percent).
SPHERES = {
    "left": [((30, -8, 14), 13, 1.6), ((-20, -44, -12), 9, 1.2)],
    "right": [((-30, -8, 14), 13, 1.6), ((20, -44, -12), 9, 1.2)],
}


def centred_grid(shape: tuple[int, int, int], voxel_mm: float) -> Grid:
    """With the world's origin at its centre."""
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = -voxel_mm * (np.array(shape) - 1) / 2
    return Grid(shape, affine)


def head(points: Floats) -> Floats:
    """A formula, so that a moved head needs no interpolation. It is symmetric about x = 0."""
    x, y, z = points.T
    brain = special.expit(24 * (1 - np.linalg.norm(points / RADII_MM, axis=1)))
    folds = np.cos(x / 5.5) * np.sin(y / 6 + 1) + np.cos(x / 9) * np.sin(z / 4.5 + y / 11)
    ventricles = np.exp(-(((np.abs(x) - 10) / 7) ** 2) - ((y - 6) / 20) ** 2 - (z / 8) ** 2)
    intensity: Floats = brain * (900 + 80 * folds + 450 * ventricles)
    return intensity


def true_effect(condition: str, points: Floats) -> Floats:
    """In percent signal change, at world points."""
    effect = np.zeros(len(points))
    for centre, radius, height in SPHERES.get(condition, []):
        effect[np.linalg.norm(points - centre, axis=1) < radius] = height
    return effect


def alternating_blocks(seconds: float) -> dict[str, Stimulus]:
    """Blocks of 14 s for the left hand and the right in turn."""
    onsets = np.arange(10, seconds - 14, 26.0)
    sides = {"left": onsets[0::2], "right": onsets[1::2]}
    return {
        name: Stimulus(each, np.full(len(each), 14.0), np.ones(len(each))) for name, each in sides.items()
    }


@dataclass(frozen=True)
class SimulatedRun:
    """The recipe for one BOLD run, with AR(1) noise."""

    grid: Grid
    stimuli: dict[str, Stimulus]
    motion: Floats
    """(volumes, 6), about the world's origin."""
    slice_times: Floats
    noise_percent: float = 1.0
    autocorrelation: float = 0.3

    def bold(self, rng: np.random.Generator) -> Float32s:
        points, volumes = world_points(self.grid).astype(np.float32), len(self.motion)
        slices = np.arange(len(points)) % self.grid.shape[2]
        times = np.arange(volumes)[:, None] * REPETITION_TIME + self.slice_times
        responses = {name: Hrf("spm").convolve(each, times) for name, each in self.stimuli.items()}
        bold, noise = np.empty((len(points), volumes), np.float32), rng.normal(size=len(points))
        for index, parameters in enumerate(self.motion):
            if index == 0 or (parameters != self.motion[index - 1]).any():
                tissue = apply_affine(np.linalg.inv(rigid_matrix(parameters, np.zeros(3))), points)
                baseline, effects = head(tissue), {name: true_effect(name, tissue) for name in responses}
            percent = sum(effects[name] * each[index, slices] for name, each in responses.items())
            noise = self.autocorrelation * noise + np.sqrt(1 - self.autocorrelation**2) * rng.normal(
                size=len(points)
            )
            bold[:, index] = np.abs(baseline * (1 + percent / 100) + 9 * self.noise_percent * noise)
        return bold.reshape(*self.grid.shape, volumes)

    def write(self, stem: Path, rng: np.random.Generator) -> None:
        """`stem` is the run's path without its suffix."""
        rows = sorted(
            (onset, duration, name)
            for name, each in self.stimuli.items()
            for onset, duration in zip(each.onsets, each.durations, strict=True)
        )
        events = dict(zip(("onset", "duration", "trial_type"), zip(*rows, strict=True), strict=True))
        sidecar = {"TaskName": "hands", "RepetitionTime": REPETITION_TIME, "SliceTiming": self.slice_times}
        image = nifti_bytes(
            np.rint(self.bold(rng)).astype(np.int16), self.grid, np.array([0, REPETITION_TIME])
        )
        for suffix, content in (
            ("events.tsv", tsv_bytes(events)),
            ("bold.json", json_bytes(sidecar)),
            ("bold.nii.gz", image),
        ):
            write_atomically(stem.with_name(f"{stem.name}_{suffix}"), content)


def write_demo_dataset(root: Path) -> Grid:
    """Two runs of one subject. The truth goes to `derivatives/truth`."""
    rng, grid, volumes = np.random.default_rng(0), centred_grid((40, 48, 30), 3.5), 90
    write_atomically(root / "dataset_description.json", json_bytes({"Name": NAME, "BIDSVersion": "1.10.0"}))
    interleaved = np.argsort(np.r_[0:30:2, 1:30:2]) * REPETITION_TIME / 30
    for run, start in ((1, np.zeros(6)), (2, np.array([1.5, -1.0, 0.8, 0.02, 0.0, -0.015]))):
        motion = start + np.cumsum(rng.normal(size=(volumes, 6)), axis=0) * np.repeat([0.03, 0.0004], 3)
        simulated = SimulatedRun(
            grid, alternating_blocks(volumes * REPETITION_TIME), motion, interleaved, 1.5
        )
        simulated.write(root / "sub-01" / "func" / f"sub-01_task-hands_run-{run}", rng)
    for condition in SPHERES:
        truth = true_effect(condition, world_points(grid)).reshape(grid.shape)
        write_atomically(root / "derivatives" / "truth" / f"{condition}.nii.gz", nifti_bytes(truth, grid))
    return grid
