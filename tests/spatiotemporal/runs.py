"""Simulated runs of a block design, with effects that change."""

import numpy as np
from scipy import stats

from bayesbold.plugin import RunSeries, Series

TR = 2.0
SHAPES = {
    "constant": lambda time: np.ones_like(time),
    "halves": lambda time: 0.5 + 0.5 / (1 + np.exp((time - 0.5) / 0.08)),
    "rises and falls": lambda time: 0.3 + 0.7 * np.exp(-0.5 * ((time - 0.5) / 0.18) ** 2),
}


def block_regressor(frames, block=10, delay=0.0):
    stimulus = np.arange(frames) // block % 2
    response = stats.gamma.pdf(np.arange(16) * TR - delay, 6)
    return np.convolve(stimulus, response / response.sum())[:frames]


def empty_run(lattice, frames, rng, *, block=10, autoregression=(0.3, 0.1)):
    """Two designs, each of a stimulus, a confound, a drift and a constant."""
    others = [rng.normal(size=frames), np.cos(np.linspace(0, np.pi, frames)), np.ones(frames)]
    designs = [np.column_stack([block_regressor(frames, block, delay), *others]) for delay in (0, 1)]
    return RunSeries(
        signal=np.zeros((frames, lattice.size), np.float32),
        autoregression=np.array(autoregression)[:, None] * rng.uniform(0.5, 1.2, lattice.size),
        designs=np.array(designs),
        design_of_voxel=np.arange(lattice.size) % 2,
        columns=("task", "motion", "drift", "constant"),
        column_kinds=("condition", "confound", "drift", "constant"),
        contrasts=np.eye(1, 4),
        frame_times=np.arange(frames) * TR,
    )


def observe(lattice, run, effect, trend, sd, rng):
    """Fill the run's signal. `effect` and `trend` are (time, voxels)."""
    order, frames = len(run.autoregression), len(run.signal)
    noise = rng.normal(size=(frames + 50, lattice.size))
    for t in range(order, len(noise)):
        noise[t] += (run.autoregression * noise[t - order : t][::-1]).sum(axis=0)
    regressor, confound = run.designs[run.design_of_voxel, :, :2].T
    run.signal[:] = trend + regressor * effect + 0.5 * confound + sd * noise[50:]
    return Series(lattice, (run,), ("task",))


def simulate_run(lattice, heights, shape, rng, *, frames=200, sd=0.7, **design):
    """A run with a slow drift, and its true effect."""
    time = np.linspace(0, 1, frames)
    effect = np.outer(SHAPES[shape](time), heights)
    trend = np.outer(np.cos(np.pi * time), rng.normal(size=lattice.size))
    return observe(lattice, empty_run(lattice, frames, rng, **design), effect, trend, sd, rng), effect


def blob(lattice, height=3.0, width=2.5):
    """A smooth bump at the lattice's centre."""
    distance = np.linalg.norm(lattice.coordinates - lattice.coordinates.mean(axis=0), axis=1)
    return height * np.exp(-0.5 * (distance / width) ** 2)


def maps_of(fit):
    return {each.stat: each.values for each in fit.maps}


def coverage(fit, data, truth, voxels):
    """The share of stimulated time points, in these voxels, at which the 95% band holds the truth."""
    maps, run = maps_of(fit), data.runs[0]
    is_counted = (run.designs[run.design_of_voxel, :, 0].T > 0.5) & voxels
    return (np.abs(maps["effectseries"] - truth) < 1.96 * maps["sdseries"])[is_counted].mean()
