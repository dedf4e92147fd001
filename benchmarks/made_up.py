"""Conditions that never ran, added to real runs: with no response, or with known patches that respond."""

import copy
import functools
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from bayesbold.config.schema import Config
from bayesbold.contrast.statistics import z_map
from bayesbold.dataset.events import Stimulus
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.zmaps import StatisticMap
from bayesbold.design.plan import Contrast
from bayesbold.first_level.runs import fit_first_level
from bayesbold.first_level.z_maps import z_map_data
from bayesbold.sampler import Lattice
from benchmarks.real_data import DATA, Task, real_task

DATASETS = ("forrest_localizer", "decnef_perception", "opennft_feedback", "rest_raw")
KINDS = ("blocks", "events")
MADE_UP = Contrast("made_up", "madeUp", {"made_up": 1.0})


@dataclass(frozen=True)
class Scene:
    median_t: float | None = 3.5
    """None leaves a given pattern at its own size."""
    share: float = 0.02
    two_signed: bool = False
    size_sd: float = 0.3
    """Of the response's size from one block or event to the next."""
    jitter_seconds: float = 0.0
    """The sd of its timing from one to the next."""
    lateness: tuple[float, float] = (0.0, 0.0)
    """The range, in seconds, from which a scene draws how late its patches respond."""
    one_side_late: bool = False
    course: str = "steady"
    """Or `fading` or `edges`, which need blocks. Their median peak is `PEAK_PERCENT`."""


SCENES = {
    "standard": Scene(),
    "weak": Scene(median_t=2.5),
    "strong": Scene(median_t=6.0),
    "wide": Scene(share=0.1),
    "two-signed": Scene(two_signed=True),
    "uneven": Scene(size_sd=0.6, jitter_seconds=1.0),
    "late": Scene(lateness=(3.0, 5.5)),
    "one side late": Scene(lateness=(4.5, 4.5), one_side_late=True),
    "fading": Scene(course="fading"),
    "edges": Scene(course="edges"),
}
PEAK_PERCENT = 1.5


def evoked(stimulus, course, rng):
    """The activity in each block. Its time constants are drawn, so that they are not those of our candidates."""
    if course == "steady":
        return stimulus
    if course == "edges":
        burst, at_end = rng.uniform(1, 3), rng.uniform(0.7, 1)
        onsets = np.append(stimulus.onsets, stimulus.onsets + stimulus.durations)
        return Stimulus(
            onsets, np.full(len(onsets), burst), np.outer([1, at_end], stimulus.amplitudes).ravel()
        )
    since = np.arange(0, stimulus.durations[0], 0.5)
    amplitudes = np.outer(stimulus.amplitudes, np.exp(-since / rng.uniform(2, 6))).ravel()
    return Stimulus((stimulus.onsets[:, None] + since).ravel(), np.full(len(amplitudes), 0.5), amplitudes)


def made_up_stimulus(kind, seconds, rng):
    """Blocks of 10 to 30 s, on and off; or 1 s events, 2 to 14 s apart."""
    if kind == "blocks":
        length = rng.uniform(10, 30)
        onsets = np.arange(rng.uniform(-length, length), seconds - 5, 2 * length)
    else:
        length, onsets = 1.0, np.cumsum(rng.uniform(2, 14, int(seconds)))
        onsets = onsets[onsets < seconds - 5]
    return Stimulus(onsets, np.full(len(onsets), length), np.ones(len(onsets)))


@functools.lru_cache(maxsize=1)
def preprocessed(dataset):
    with tempfile.TemporaryDirectory() as scratch:
        root = DATA / dataset
        if dataset == "rest_raw":  # a run without events is skipped, so it gets some that are replaced later
            root = shutil.copytree(root, Path(scratch, "raw"), copy_function=shutil.copyfile)
            (root / "task-rest_events.tsv").write_text("onset\tduration\ttrial_type\n10\t20\tmade_up\n")
        return real_task(dataset, root=root, ignore=["t1w"], **{"execution.nprocs": 1})


def slab(task, slices):
    """The middle slices alone, for the models that take minutes on a whole brain. It is not fitted yet."""
    anatomy = task.preprocessed.anatomy
    heights = anatomy.lattice.coordinates[:, 2]
    keep = np.abs(heights - np.median(heights) + 0.25) < slices / 2
    lattice = Lattice(anatomy.lattice.to_volume(keep), anatomy.lattice.voxel_size)
    output = anatomy.output.through(np.where(keep, np.cumsum(keep) - 1, -1))
    runs = [
        replace(run, signal=np.compress(keep, run.signal, axis=1), source_voxels=run.source_voxels[keep])
        for run in task.preprocessed.runs
    ]
    data = replace(task.preprocessed, anatomy=replace(anatomy, lattice=lattice, output=output), runs=runs)
    return replace(task, preprocessed=data, runs=[])


def with_made_up_condition(task, kind, runs, rng):
    """The task on these runs, with a made-up condition beside its real ones."""
    plans = []
    for plan in (task.plan.runs[number] for number in runs):
        stimulus = made_up_stimulus(kind, plan.timing.volumes * plan.timing.repetition_time, rng)
        plans.append(replace(plan, stimuli={**plan.stimuli, "made_up": stimulus}))
    plan = replace(task.plan, contrasts=[MADE_UP], runs=plans)
    data = replace(task.preprocessed, runs=[task.preprocessed.runs[number] for number in runs])
    sampler = task.config.sampler.model_copy(update={"random_seed": int(rng.integers(2**31))})
    return Task(plan, data, fit_first_level(plan, data), task.config.model_copy(update={"sampler": sampler}))


def _smooth_field(lattice, sd_mm, rng):
    field = ndimage.gaussian_filter(rng.normal(size=lattice.mask.shape), sd_mm / np.array(lattice.voxel_size))
    values = lattice.from_volume(field)
    return values / values.std()


def patches(lattice, scene, rng):
    """Curved sheets and small balls, two to one. Strength varies between the patches and within each."""
    points, truth = lattice.coordinates * lattice.voxel_size, np.zeros(lattice.size)
    is_sheet = np.abs(_smooth_field(lattice, 7.0, rng)) < 0.45
    texture = np.exp(0.25 * _smooth_field(lattice, 4.0, rng))
    centres = np.flatnonzero(lattice.from_volume(ndimage.binary_erosion(lattice.mask, iterations=2)))
    count = 0
    while np.mean(truth != 0) < scene.share:
        distance = np.linalg.norm(points - points[rng.choice(centres)], axis=1)
        inside = (
            distance < rng.uniform(4, 6) if count % 3 == 2 else is_sheet & (distance < rng.uniform(11, 14))
        )
        sign = -1 if scene.two_signed and count % 2 else 1
        truth[inside] = sign * np.exp(rng.normal(0, 0.15)) * texture[inside]
        count += 1
    return truth


def is_left(lattice):
    """The half of the voxels on one side of the first axis, which runs from ear to ear in all the datasets."""
    return lattice.coordinates[:, 0] > np.median(lattice.coordinates[:, 0])


@dataclass(frozen=True)
class Truth:
    effect: np.ndarray
    """In percent."""
    latency: np.ndarray


def with_patches(
    task, scene, rng, measured_on=None, as_it_ran=lambda number, stimulus: stimulus, pattern=None, core=None
):
    """A task of `with_made_up_condition` whose condition now has a response, and the truth about it.

    The scene's t is that of the plain fit on time, in the runs `measured_on` or in all. `as_it_ran` gives each
    run's true stimulus, where that is not what the events say. `pattern` stands in for the usual patches, and
    `core` is where its t counts.
    """
    estimate = task.plain_contrast(measured_on).estimate
    effect = patches(estimate.lattice, scene, rng) if pattern is None else pattern.astype(float)
    active = np.flatnonzero(effect)
    core = active if core is None else core
    if scene.course != "steady":
        effect *= PEAK_PERCENT / np.median(np.abs(effect[core]))
    elif scene.median_t:
        effect *= scene.median_t / np.median(np.abs(effect[core]) / np.sqrt(estimate.variance[core]))
    # Its own generator, so that a late scene differs from one on time in nothing else.
    (timing_rng,) = rng.spawn(1)
    is_late = is_left(estimate.lattice) if scene.one_side_late else np.ones(len(effect), bool)
    latency = timing_rng.uniform(*scene.lateness) * is_late
    runs = []
    for number, run in enumerate(task.runs):
        stimulus = as_it_ran(number, run.plan.stimuli["made_up"])
        count = len(stimulus.onsets)
        uneven = replace(
            stimulus,
            onsets=stimulus.onsets + scene.jitter_seconds * timing_rng.normal(size=count),
            amplitudes=stimulus.amplitudes * (1 + scene.size_sd * rng.normal(size=count)),
        )
        timing = run.plan.timing
        offsets = timing.offsets - timing.offsets.mean()
        slices = run.data.source_voxels[active, timing.slice_axis] % len(offsets)
        times = run.design.frame_times[:, None] + offsets[slices] - latency[active]
        signal = run.data.signal.copy()
        response = run.design.hrf.convolve(evoked(uneven, scene.course, copy.deepcopy(timing_rng)), times)
        if scene.course != "steady":
            response /= run.design.hrf.convolve(evoked(stimulus, scene.course, timing_rng), times).max()
        signal[:, active] += response * effect[active]
        runs.append(replace(run.data, signal=signal))
    data = replace(task.preprocessed, runs=runs)
    return Task(task.plan, data, fit_first_level(task.plan, data), task.config), Truth(effect, latency)


def coarser(contrast):
    """Its Z map as a scan with voxels twice as wide would give it."""
    lattice, grid = contrast.estimate.lattice, contrast.anatomy.grid
    shape = tuple(-(-np.array(grid.shape) // (2, 2, 1)))
    cells, sums, counts = tuple((lattice.coordinates // (2, 2, 1)).T), np.zeros(shape), np.zeros(shape)
    np.add.at(sums, cells, z_map(contrast.estimate))
    np.add.at(counts, cells, 1)
    affine = grid.affine @ [[2, 0, 0, 0.5], [0, 2, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]]
    volume = Volume(sums / np.sqrt(counts.clip(1)), Grid(shape, affine))
    return z_map_data(
        StatisticMap("coarse", volume, counts > 0, None), None, Config().side_images, Config().null_maps
    )
