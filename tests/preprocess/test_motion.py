import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.dataset.confounds import MOTION
from bayesbold.dataset.images import Grid, Volume, grid_of, open_image, stream_volumes
from bayesbold.demo.simulation import centred_grid, head
from bayesbold.domain.simulated_noise import null_fields
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.preprocess.interpolation import sample_linear, sample_spline
from bayesbold.preprocess.mask import brain_mask
from bayesbold.preprocess.midline import find_midline
from bayesbold.preprocess.rigid import Aligner, rigid_matrix, rigid_parameters
from bayesbold.sampler import Lattice
from bayesbold.space.warp import world_points
from tests.support.datasets import STEM, simulate
from tests.support.fields import ellipsoid, sphere

FINE = centred_grid((40, 48, 30), 3.5)
LIMITS = np.repeat([3.0, 0.04], 3)


def largest_error(found, true, points):
    return np.linalg.norm(apply_affine(found, points) - apply_affine(true, points), axis=1).max()


@given(st.integers(0, 10**6))
def test_interpolation_is_scipys(seed):
    rng = np.random.default_rng(seed)
    volume = np.asfortranarray(rng.normal(size=(5, 6, 7)), np.float32)
    points = rng.uniform(-0.5, [4.5, 5.5, 6.5], (50, 3)).astype(np.float32)
    expected = ndimage.map_coordinates(volume, points.T, order=3, mode="mirror")
    np.testing.assert_allclose(sample_spline(volume, np.eye(4), points), expected, atol=2e-5)
    assert np.isnan(sample_spline(volume, np.eye(4), points + 8)).all()
    values, weights = np.empty((2, 50))
    sample_linear(volume, np.eye(4), points, values, weights)
    np.testing.assert_allclose(
        values[weights > 0], ndimage.map_coordinates(volume, points.T, order=1)[weights > 0], atol=1e-5
    )


@given(st.lists(st.floats(-1.5, 1.5), min_size=6, max_size=6))
def test_parameters_survive_the_matrix(parameters):
    centre = np.array([3.0, -20, 9])
    np.testing.assert_allclose(
        rigid_parameters(rigid_matrix(np.array(parameters), centre), centre), parameters, atol=1e-9
    )


def test_known_motion_is_recovered_to_a_tenth_of_a_millimetre(study):
    motion = np.zeros((50, 6))
    motion[30:] = np.repeat(np.random.default_rng(0).uniform(-LIMITS, LIMITS, (5, 6)), 4, axis=0)
    study.add(bold=simulate(grid=FINE, volumes=50, motion=motion, noise=1.0), affine=FINE.affine)
    study.analyse("--contrast", "left=left", "--draws", "8")
    table = study.table("desc-confounds_timeseries.tsv")
    brain = world_points(FINE)[head(world_points(FINE)) > 450]
    for found, true in zip(np.array([table[name] for name in MOTION], float).T, motion, strict=True):
        assert largest_error(rigid_matrix(found, np.zeros(3)), rigid_matrix(true, np.zeros(3)), brain) < 0.1
    assert {name for name in study.design() if name.startswith("spike")} == {
        f"spike_{n}" for n in range(30, 50, 4)
    }


def test_runs_far_apart_are_aligned(study):
    moved = np.tile([7.0, -6, 4, 0.08, -0.05, 0.1], (80, 1))
    study.add(f"{STEM}_run-1", simulate(0, FINE), affine=FINE.affine)
    study.add(f"{STEM}_run-2", simulate(1, FINE, motion=moved), affine=FINE.affine)
    study.analyse("--contrast", "left=left", "--draws", "8")
    assert study.gain(grid=FINE) > 0.9
    study.analyse("--contrast", "left=left", "--draws", "8", "--overwrite", "--ignore", "motion")
    assert study.gain(grid=FINE) < 0.8


def by_simpleitk(reference, moving):
    sizes = np.array(reference.grid.voxel_size)
    images = [
        sitk.GetImageFromArray(ndimage.gaussian_filter(each.values, 1).T) for each in (reference, moving)
    ]
    for image in images:
        image.SetSpacing(sizes.tolist())
    method, transform = (
        sitk.ImageRegistrationMethod(),
        sitk.Euler3DTransform((sizes * reference.grid.shape / 2).tolist()),
    )
    method.SetMetricAsMeanSquares()
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 1e-3, 100)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(*images)
    matrix, to_world = np.eye(4), reference.grid.affine / [*sizes, 1]
    matrix[:3, :3], matrix[:3, 3] = (
        np.reshape(transform.GetMatrix(), (3, 3)),
        transform.TransformPoint((0, 0, 0)),
    )
    return to_world @ matrix @ np.linalg.inv(to_world)


def test_motion_in_a_real_volume_agrees_with_the_truth_and_with_simpleitk(real_data):
    path = real_data / "forrest_localizer/sub-01/func/sub-01_task-oneback_bold.nii.gz"
    grid, values = grid_of(open_image(path), ""), next(stream_volumes(path))
    reference = Volume(values, grid)
    aligner = Aligner(reference, brain := brain_mask(reference))
    true = rigid_matrix(np.array([1.2, -0.7, 0.9, 0.01, -0.015, 0.02]), aligner.centre)
    moving = Volume(
        ndimage.affine_transform(
            values, np.linalg.inv(true @ grid.affine) @ grid.affine, order=5, mode="nearest"
        ),
        grid,
    )
    points, found = apply_affine(grid.affine, np.argwhere(brain)), aligner.align(moving)
    assert largest_error(found, true, points) < 0.1
    assert largest_error(found, by_simpleitk(reference, moving), points) < 0.2


def test_the_midline_is_the_heads_and_not_the_scanners():
    pose = rigid_matrix(np.array([14.0, 3, -5, 0.1, 0.15, -0.2]), np.zeros(3))
    volume = Volume(
        head(world_points(FINE)).reshape(FINE.shape).astype(np.float32), Grid(FINE.shape, pose @ FINE.affine)
    )
    plane = find_midline(volume, brain_mask(volume))
    points = np.array([[0, 50, 0], [0, -50, 20], [10, 0, 0]])
    np.testing.assert_allclose(apply_affine(pose, points) @ plane[:3] + plane[3], [0, 0, 10], atol=0.3)


@pytest.mark.parametrize("fwhm", [1.2, 1.7, 3.0])
def test_smoothness_is_found_beside_a_strong_signal(fwhm):
    lattice, correlation = Lattice(ellipsoid((36, 36, 30))), np.exp(-2 * np.log(2) / fwhm**2)
    noise = null_fields(lattice, np.full(3, correlation), 20, np.random.default_rng(0))
    assert noise.std() == pytest.approx(1, abs=0.02)
    assert np.mean(np.prod(noise[lattice.edges], axis=1)) == pytest.approx(correlation, abs=0.03)
    values = 3 * noise[:, 0] + 30 * sphere(lattice, (18, 18, 15), 5)
    assert fwhm_voxels(neighbour_correlations(lattice, values[None])) == pytest.approx(fwhm, rel=0.1)
