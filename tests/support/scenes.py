"""A still head with two round areas, whose responses and shared noise a test chooses."""

import functools

import numpy as np
from scipy import ndimage

from bayesbold.dataset.events import Stimulus
from bayesbold.demo.simulation import centred_grid
from bayesbold.design.hrf import Hrf
from bayesbold.space.warp import world_points
from tests.support.datasets import events_text

GRID = centred_grid((24, 26, 18), 4.0)
POINTS = world_points(GRID).reshape(*GRID.shape, 3)
BRAIN = np.linalg.norm(POINTS / (40, 44, 30), axis=-1) < 1
LEFT = np.linalg.norm(POINTS - (-22, 0, 6), axis=-1) <= 9
RIGHT = np.linalg.norm(POINTS - (22, 0, 6), axis=-1) <= 9
VOLUMES = 120
TIMES = 1 + 2.0 * np.arange(VOLUMES)
STILL = ("--ignore", "motion")


def stimulus(onsets, seconds):
    return Stimulus(np.array(onsets, float), np.full(len(onsets), float(seconds)), np.ones(len(onsets)))


BLOCKS = stimulus([12, 50, 92, 128, 172, 208], 18)
EVENTS = stimulus(np.cumsum(np.tile([7, 13, 5, 11, 16], 5))[:21], 2)


def response(shown=BLOCKS, late=0.0):
    return Hrf("spm").convolve(shown, TIMES - late)


@functools.cache
def _head():
    """Symmetric, so that it has a midline."""
    folds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 1.5)
    return 20 + 800 * BRAIN * (1 + 0.3 * (folds + folds[::-1]))


def shared_noise(rng, sources=4):
    """Slow time courses, each with a smooth map of loadings: pairs for `bold`."""
    parts = []
    for _ in range(sources):
        loadings = ndimage.gaussian_filter(rng.normal(size=GRID.shape), 2.5)
        course = ndimage.gaussian_filter1d(rng.normal(size=VOLUMES), 2)
        parts.append((0.5 * loadings / loadings.std(), course / course.std()))
    return parts


def bold(*parts, seed=0):
    """Each part is a map in percent and its time course. White noise adds 1%."""
    percent = np.random.default_rng(seed).normal(size=(*GRID.shape, VOLUMES))
    for sizes, course in parts:
        percent += sizes[..., None] * course
    return _head()[..., None] * (1 + percent / 100)


def add_run(study, *parts, stated=None, stem="sub-01_task-hands", seed=0):
    """`stated` holds the conditions as the events file gives them; by default `left`, in `BLOCKS`."""
    events = events_text(stated or {"left": BLOCKS})
    return study.add(stem, bold(*parts, seed=seed), events, GRID.affine)


def codes(sidecar, severity="warning"):
    return [notice["Code"] for notice in sidecar["Notices"] if notice["Severity"] == severity]
