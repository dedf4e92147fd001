"""The laterality index leaves out the cerebellum, and has an interval."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

import bayesbold
from bayesbold.dataset.tables import read_table
from bayesbold.preprocess.cerebellum import is_in_cerebellum
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.results.laterality import laterality_interval
from bayesbold.space.templates import bundled_template
from bayesbold.space.warp import box_around, values_at, world_points


def test_the_planes_part_the_atlass_cerebellum_from_its_cerebrum(real_data):
    (path,) = (real_data / "atlas_cerebra").glob("*.nii.gz")
    image = nib.load(path)
    labels = np.asarray(image.dataobj)[::2, ::2, ::2]
    table = read_table(real_data / "atlas_cerebra/atlas-CerebrA_dseg.tsv")
    names = dict(zip(table.numbers("index"), table.texts("name"), strict=True))

    def share_inside(is_wanted):
        voxels = np.argwhere(np.isin(labels, [number for number, name in names.items() if is_wanted(name)]))
        return is_in_cerebellum(apply_affine(image.affine, 2 * voxels)).mean()

    assert share_inside(lambda name: "Cerebellum" in name or "Vermal" in name) > 0.97
    assert (
        share_inside(lambda name: not any(word in name for word in ("Cerebel", "Verm", "Ventricle", "stem")))
        < 0.005
    )


def test_crossed_cerebellar_activation_does_not_cancel_in_a_tilted_native_head():
    template, brain = bundled_template().read()
    to_template = rigid_matrix(np.array([4.0, -25, 15, 0.25, 0, 0]), np.zeros(3)) @ np.diag(
        [1.1, 1.1, 1.1, 1]
    )
    grid = box_around(
        apply_affine(np.linalg.inv(to_template) @ template.grid.affine, np.argwhere(brain)[::50]), 5.0, 8.0
    )
    points = apply_affine(to_template, world_points(grid))
    head = 10 + 500 * values_at(brain.astype(np.float32), template.grid, points, order=1).reshape(grid.shape)
    hand, cerebellum = (
        (np.linalg.norm(points - centre, axis=1) < 13).reshape(grid.shape)
        for centre in [(-38, -22, 54), (24, -58, -36)]
    )
    seconds = 2.0 * np.arange(80)
    percent = np.random.default_rng(0).normal(size=(*grid.shape, 80))
    percent[hand | cerebellum] += 2 * ((seconds - 25) % 40 < 20) * (seconds > 20)
    run = nib.Nifti1Image((head[..., None] * (1 + percent / 100)).astype(np.float32), grid.affine)
    events = {"onset": range(20, 160, 40), "duration": 20, "trial_type": "tap"}
    result = bayesbold.fit_runs(run, events, t_r=2.0, settings={"ignore": ["motion"]})["tap"]
    assert (result.maps["decision"].get_fdata()[cerebellum] == 1).mean() > 0.9
    table = result.tables["laterality"]
    assert 0.8 < table["laterality_low"][0] < table["laterality_index"][0] <= table["laterality_high"][0]
    assert table["laterality_index"][0] > 0.95


def area(count, probability, side):
    return np.full(count, probability), np.full(count, 20.0 * side)


def test_the_interval_is_as_wide_as_the_doubt_about_the_areas():
    sure = laterality_interval([area(300, 0.999, -1), area(100, 0.999, 1)], 0.5)
    assert sure == pytest.approx((0.41, 0.58), abs=0.02)
    low, high = laterality_interval([area(300, 0.999, -1), area(300, 0.4, 1)], 1.0)
    assert (-0.2 < low < 0.1, high) == (True, 1)
    low, _ = laterality_interval([area(2, 0.999, -1)], 1.0)
    assert low < 0
