"""Series with a known truth, for tests and benchmarks."""

import numpy as np
from scipy import stats

from bayesbold.plugin import RunSeries, Series
from bayesbold.sampler import Lattice, Sampler
from bayesbold_selection import SpikeSlab
from bayesbold_selection.options import SpikeSlabOptions

BRIEF = Sampler(chains=1, warmup=100, draws=256)


def regressor(stimulus):
    """Convolved with a double gamma at a TR of 2 s, so that a sustained block reaches 1."""
    seconds = np.arange(0, 32, 2.0)
    response = stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6
    return np.convolve(stimulus, response / response.sum())[: len(stimulus)]


def blocks(frames, conditions=1):
    """(frames, conditions): blocks of 20 s that take turns, with as much rest after each round."""
    turn = np.arange(frames) // 10 % (conditions + 1)
    return np.column_stack([regressor(turn == each) for each in range(conditions)])


def stationary_noise(rng, frames, correlation):
    """AR(1) with a variance of 1, as in the paper's equation (6)."""
    noise = rng.standard_normal((frames, correlation.size))
    for frame in range(1, frames):
        noise[frame] = correlation * noise[frame - 1] + np.sqrt(1 - correlation**2) * noise[frame]
    return noise


def make_run(signal, designs, names, contrasts=None, order=1, design_of_voxel=None):
    """`designs` holds the conditions' columns, then any confounds. A constant is added."""
    designs = designs if designs.ndim == 3 else designs[None]
    designs = np.concatenate([designs, np.ones((*designs.shape[:2], 1))], axis=2)
    (frames, voxels), others = signal.shape, designs.shape[2] - len(names)
    contrasts = np.eye(len(names)) if contrasts is None else np.array(contrasts, float)
    return RunSeries(
        signal=signal.astype(np.float32),
        autoregression=np.zeros((order, voxels)),
        designs=designs,
        design_of_voxel=np.zeros(voxels, int) if design_of_voxel is None else design_of_voxel,
        columns=(*names, *(f"other{each}" for each in range(others))),
        column_kinds=("condition",) * len(names) + ("confound",) * (others - 1) + ("constant",),
        contrasts=np.pad(contrasts, ((0, 0), (0, others))),
        frame_times=2.0 * np.arange(frames),
    )


def simulate(rng, lattice, effect, design=None, correlation=0.3, noise=1.0, order=1, **more):
    """One run with a contrast for each condition. `effect` is (conditions, voxels) or (voxels,)."""
    effect = np.atleast_2d(effect)
    design = blocks(160, len(effect)) if design is None else design
    errors = stationary_noise(rng, len(design), np.broadcast_to(correlation, lattice.size))
    names = tuple("abcdef"[: len(effect)])
    run = make_run(design[:, : len(effect)] @ effect + noise * errors, design, names, order=order)
    return Series(lattice, (run,), names, **more)


def box(*shape):
    return Lattice(np.ones(shape, bool))


def spheres(rng, lattice, count, radius=3.0):
    centres = lattice.coordinates[rng.choice(lattice.size, count, replace=False)]
    return (np.linalg.norm(lattice.coordinates[:, None] - centres, axis=2) <= radius).any(axis=1)


def fit(series, sampler=BRIEF, **settings):
    return SpikeSlab().fit(series, SpikeSlabOptions(**settings), sampler)


def map_of(result, stat, condition=None):
    (found,) = [each.values for each in result.maps if (each.stat, each.condition) == (stat, condition)]
    return found
