"""Interpolates a task to 2 mm voxels, as fMRIPrep's output often is."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bayesbold.first_level.runs import fit_first_level
from bayesbold.sampler import Lattice
from benchmarks.real_data import Task

KERNELS = ("linear", "cubic", "Lanczos")
FINE_MM = 2.0
LANCZOS_LOBES = 3
LEAST_COVER = 0.75
"""A fine voxel is kept if this much of it lies in the acquired mask."""


def interpolation_matrix(length, acquired_mm, kernel):
    """(fine, acquired) along one axis. The two grids are offset, so that few centres coincide."""
    places = np.arange(0.13, length - 1, FINE_MM / acquired_mm)
    if kernel == "Lanczos":
        distances = places[:, None] - np.arange(length)
        weights = (
            np.sinc(distances) * np.sinc(distances / LANCZOS_LOBES) * (np.abs(distances) < LANCZOS_LOBES)
        )
        return weights / weights.sum(axis=1, keepdims=True)
    order = {"nearest": 0, "linear": 1, "cubic": 3}[kernel]
    columns = [ndimage.map_coordinates(unit, [places], order=order, mode="mirror") for unit in np.eye(length)]
    return np.transpose(columns)


def interpolated(volume, acquired_mm, kernel):
    """The first three axes are those of space."""
    for axis in range(3):
        matrix = interpolation_matrix(volume.shape[axis], acquired_mm, kernel).astype(np.float32)
        volume = np.moveaxis(np.tensordot(matrix, volume, (1, axis)), 0, axis)
    return volume


def resampled(task, acquired_mm, kernel):
    """The task on the fine grid, and the acquired voxel in which each fine one lies.

    The task's voxels count as cubes of `acquired_mm`, so that each scanner's noise serves for every ratio of sizes.
    """
    anatomy = task.preprocessed.anatomy
    acquired = anatomy.lattice
    places = acquired.coordinates - acquired.coordinates.min(axis=0)

    def on_fine_grid(values, kernel):
        box = np.zeros((*places.max(axis=0) + 1, *values.shape[1:]), np.float32)
        box[tuple(places.T)] = values
        return interpolated(box, acquired_mm, kernel)

    nearest = on_fine_grid(np.arange(1, acquired.size + 1), "nearest").round().astype(int) - 1
    mask = (on_fine_grid(np.ones(acquired.size), "linear") > LEAST_COVER) & (nearest >= 0)
    lattice = Lattice(mask, (FINE_MM,) * 3, slice_axis=acquired.slice_axis)
    sources = lattice.from_volume(nearest)
    runs = [
        replace(
            run,
            signal=np.ascontiguousarray(on_fine_grid(run.signal.T, kernel)[tuple(lattice.coordinates.T)].T),
            source_voxels=run.source_voxels[sources],
        )
        for run in task.preprocessed.runs
    ]
    # Tables stay on the acquired grid, where one fine voxel stands for each.
    representatives = np.full(acquired.size, -1)
    representatives[sources] = np.arange(lattice.size)
    anatomy = replace(anatomy, lattice=lattice, output=anatomy.output.through(representatives))
    data = replace(task.preprocessed, anatomy=anatomy, runs=runs)
    return Task(task.plan, data, fit_first_level(task.plan, data), task.config), sources
