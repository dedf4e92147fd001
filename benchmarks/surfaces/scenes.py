"""Real noise on a mesh, with known patches.

The volumes' noise is sampled to the template as fMRIPrep does it: by linear interpolation, at several depths. A patch
passes through the same voxels, so it is blurred as the noise is, and leaks to the other bank of a narrow sulcus.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bayesbold.dataset.surfaces.meshes import SurfaceFiles
from bayesbold.domain.diffusion import Diffusion
from bayesbold.preprocess.surface_anatomy import place_on_surface
from benchmarks import made_up
from benchmarks.real_data import DATA, real_task
from benchmarks.surfaces.template import template

MOTOR = "surface_motor"
DATASETS = (*made_up.DATASETS, MOTOR)
DEPTHS = np.linspace(-0.5, 0.5, 6)
TRUTH_LEVEL = 1


def motor_task(**settings):
    return real_task(MOTOR, derivatives=DATA / MOTOR, space="fsLR", **{"execution.nprocs": 1}, **settings)


def voxel_weights(task, level, is_linear):
    """(vertices, voxels): the share of each vertex's ribbon that each voxel gives. The template is set in the brain."""
    anatomy = task.preprocessed.anatomy
    lattice = anatomy.lattice
    cortex, steps, _ = template(level)
    brain = lattice.coordinates @ anatomy.grid.affine[:3, :3].T
    # The tops meet, since a field of view may leave out the base of the brain.
    shift = np.append(
        brain.mean(axis=0)[:2] - cortex.points.mean(axis=0)[:2], np.quantile(brain[:, 2], 0.99) - 72
    )
    numbers = np.pad(lattice.to_volume(np.arange(lattice.size), -1), 1, constant_values=-1)
    weights = sparse.csr_array((len(steps), lattice.size))
    for depth in DEPTHS:
        places = (cortex.points + depth * steps + shift) @ np.linalg.inv(anatomy.grid.affine[:3, :3]).T
        for corner in np.ndindex(2, 2, 2) if is_linear else [0.5]:
            voxels = np.floor(places + corner)
            shares = np.prod(1 - np.abs(places - voxels), axis=1) if is_linear else np.ones(len(places))
            columns = numbers[tuple((voxels.astype(int) + 1).clip(0, np.array(numbers.shape) - 1).T)]
            rows = np.flatnonzero(columns >= 0)
            weights += sparse.csr_array((shares[rows] / len(DEPTHS), (rows, columns[rows])), weights.shape)
    return weights


@dataclass(frozen=True)
class Ground:
    """A task on a mesh, and the way from a true response to what is measured."""

    task: object
    truth_mesh: object
    to_voxels: object
    """From the vertices of `truth_mesh`; None where the data were on a surface already."""
    from_voxels: object
    truth_of_vertex: np.ndarray

    def measured(self, truth):
        return truth if self.to_voxels is None else self.from_voxels @ (self.to_voxels @ truth)


@functools.lru_cache(maxsize=1)
def ground(dataset, level):
    if dataset == MOTOR:
        task = motor_task(contrasts={"main": "RHand"})
        mesh = task.preprocessed.anatomy.lattice
        return Ground(task, mesh, None, None, np.arange(mesh.size))
    volume_task = made_up.preprocessed(dataset)
    cortex, _, is_cortex = template(level)
    weights = voxel_weights(volume_task, level, is_linear=True)
    mesh = cortex.mesh(is_cortex & (weights.sum(axis=1) > 0.99))
    sampling = weights[mesh.vertices].astype(np.float32)
    anatomy = place_on_surface(cortex, mesh, SurfaceFiles({}), volume_task.config.side_images)
    runs = [
        replace(
            run,
            signal=np.ascontiguousarray((sampling @ run.signal.T).T),
            source_voxels=np.zeros((mesh.size, 1), int),
        )
        for run in volume_task.preprocessed.runs
    ]
    plans = [
        replace(run, timing=replace(run.timing, offsets=run.timing.offsets.mean(keepdims=True), slice_axis=0))
        for run in volume_task.plan.runs
    ]
    task = replace(
        volume_task,
        plan=replace(volume_task.plan, runs=plans),
        preprocessed=replace(volume_task.preprocessed, anatomy=anatomy, runs=runs),
        runs=[],
    )

    fine, _, _ = template(TRUTH_LEVEL)
    truth_mesh = fine.mesh(np.ones(fine.layout.shape, bool))
    # A voxel holds the mean of the cortex within it.
    holding = (
        voxel_weights(volume_task, TRUTH_LEVEL, is_linear=False)[truth_mesh.vertices].T * truth_mesh.areas
    )
    to_voxels = sparse.diags_array(1 / holding.sum(axis=1).clip(min=1e-9)) @ holding
    return Ground(task, truth_mesh, to_voxels, sampling, KDTree(truth_mesh.points).query(mesh.points)[1])


def distances_from(mesh, vertex, limit):
    """In mm, along the edges."""
    lengths = np.linalg.norm(mesh.points[mesh.edges[:, 0]] - mesh.points[mesh.edges[:, 1]], axis=1)
    graph = sparse.csr_array((lengths, tuple(mesh.edges.T)), (mesh.size, mesh.size))
    return dijkstra(graph, directed=False, indices=vertex, limit=limit)


def patches(on, share, rng):
    """On the mesh of the truth: ragged areas about 20 mm wide and round ones about 10 mm wide, two to one."""
    mesh = on.truth_mesh
    (fields,) = Diffusion(mesh, [10.0]).scales(rng.normal(size=(mesh.size, 2)))
    raggedness, texture = np.exp(0.25 * fields / fields.std(axis=0)).T
    truth = np.zeros(mesh.size)
    count = 0
    while np.mean(truth[on.truth_of_vertex] != 0) < share:
        distances = distances_from(mesh, rng.choice(on.truth_of_vertex), 30)
        inside = distances < (rng.uniform(4, 6) if count % 3 == 2 else rng.uniform(8, 14) * raggedness)
        truth[inside] = np.exp(rng.normal(0, 0.15)) * texture[inside]
        count += 1
    return truth


def patch_scene(dataset, level, scene, rng, kind):
    """The task with a made-up condition, and the true effect at its vertices."""
    on = ground(dataset, level)
    task = made_up.with_made_up_condition(on.task, kind, [0], rng)
    truth = patches(on, scene.share, rng)
    at_vertices = truth[on.truth_of_vertex]
    task, _ = made_up.with_patches(task, scene, rng, pattern=on.measured(truth), core=at_vertices != 0)
    return task, at_vertices
