import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bayesbold.plugin import DataError, RunSeries, regress, split_design, whiten

FRAMES, VOXELS = 30, 7


def random_run(order=2, seed=0):
    rng = np.random.default_rng(seed)
    designs = rng.normal(size=(2, FRAMES, 5))
    designs[..., -1] = 1
    return RunSeries(
        signal=rng.normal(size=(FRAMES, VOXELS)).astype(np.float32),
        autoregression=rng.uniform(-0.3, 0.3, (order, VOXELS)),
        designs=designs,
        design_of_voxel=np.arange(VOXELS) % 2,
        columns=("a", "b", "c", "drift", "constant"),
        column_kinds=("condition", "condition", "condition", "drift", "constant"),
        contrasts=np.array([[2.0, -1, 0, 0, 0], [0, 0, 1, 0, 0], [np.nan] * 5]),
        frame_times=np.arange(FRAMES, dtype=float),
    )


def filtered(run, voxel, values):
    taps = [1, *-run.autoregression[:, voxel]]
    return signal.lfilter(taps, [1], values.astype(float), axis=0)[len(taps) - 1 :]


@given(st.integers(0, 3), st.integers(0, 99))
def test_whiten_filters_each_voxel_and_a_shared_regressor(order, seed):
    run = random_run(order, seed)
    for values in (run.signal, run.designs[0, :, :1]):
        expected = [filtered(run, v, values[:, v % values.shape[1]]) for v in range(VOXELS)]
        np.testing.assert_allclose(whiten(values, run.autoregression).T, expected, atol=1e-12)


@given(st.integers(0, 3), st.integers(0, 99), st.integers(0, 1))
def test_the_split_design_estimates_the_contrast(order, seed, target):
    run = random_run(order, seed)
    split, contrast = split_design(run, target), run.contrasts[target]
    fit = regress(run, split.regressor[..., None], split.others)
    for voxel, number in enumerate(run.design_of_voxel):
        design = filtered(run, voxel, run.designs[number])
        coefficients, squares = np.linalg.lstsq(design, filtered(run, voxel, run.signal[:, voxel]))[:2]
        assert fit.estimate[0, voxel] == pytest.approx(contrast @ coefficients)
        assert 1 / fit.information[0, 0, voxel] == pytest.approx(
            contrast @ np.linalg.solve(design.T @ design, contrast)
        )
        assert fit.residual_squares[voxel] == pytest.approx(squares[0])
    assert fit.degrees_of_freedom == FRAMES - order - 5


def test_regress_gives_the_joint_precision_of_several_coefficients():
    run = random_run()
    fit = regress(run, run.designs[..., :3], run.designs[..., 3:])
    design = filtered(run, 3, run.designs[1])
    covariance = np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(np.linalg.inv(fit.information[..., 3]), covariance[:3, :3])
    np.testing.assert_allclose(
        fit.estimate[:, 3], covariance[:3] @ design.T @ filtered(run, 3, run.signal[:, 3])
    )


def test_kinds_of_column_can_be_dropped():
    run = random_run()
    np.testing.assert_array_equal(split_design(run, 1, without=["drift"]).others, run.designs[..., [0, 1, 4]])


def test_what_cannot_be_estimated_is_refused():
    run = random_run()
    with pytest.raises(DataError, match="cannot estimate"):
        split_design(run, 2)
    with pytest.raises(DataError, match="told apart"):
        regress(run, run.designs[..., :1], run.designs)
    with pytest.raises(DataError, match="too short"):
        regress(
            dataclasses.replace(run, signal=run.signal[:7]), run.designs[:, :7, :1], run.designs[:, :7, 1:]
        )
