import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.demo.simulation import centred_grid, head
from bayesbold.derivatives.reading import read_columns
from bayesbold.errors import UsageError
from bayesbold.notices import collect_notices
from bayesbold.preprocess.coregistration import Target, similarity
from bayesbold.preprocess.normalisation import register_affinely, register_nonlinearly
from bayesbold.preprocess.reference import make_reference
from bayesbold.preprocess.registrations import Registrations, T1wImage
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.templates import BUNDLED, bundled_template, find_template
from bayesbold.space.warp import Warp, box_around, coarsened, values_at, world_points
from benchmarks.real_data import real_plan
from tests.support.datasets import QUICK, command, save
from tests.support.tools import validate


@pytest.fixture(scope="module")
def template():
    volume, brain = bundled_template().read()
    return volume, brain, apply_affine(volume.grid.affine, np.argwhere(brain)[::200])


def test_a_known_rigid_misalignment_is_recovered_across_contrasts(template):
    anatomy, _, points = template
    true = rigid_matrix(np.array([6.0, -9, 12, 0.12, -0.05, 0.08]), np.zeros(3))
    box = box_around(apply_affine(np.linalg.inv(true), points), 3.0, 9.0)
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = box.shape[0] - 1
    grid = Grid(box.shape, box.affine @ flip)
    reversed_contrast = Volume(np.where(anatomy.values > 50, 330 - anatomy.values, 0), anatomy.grid)
    epi = coarsened(reversed_contrast, grid, Warp(true))
    noisy = Volume(epi.values + np.random.default_rng(0).normal(0, 4, grid.shape).astype(np.float32), grid)
    found = Target(anatomy).register(noisy, epi.values > 40)[0]
    assert np.linalg.norm(apply_affine(found @ np.linalg.inv(true), points) - points, axis=1).max() < 0.5


def phantom(grid, moved=None, pattern=head):
    points = world_points(grid) if moved is None else apply_affine(np.linalg.inv(moved), world_points(grid))
    return Volume(pattern(points).reshape(grid.shape).astype(np.float32), grid)


@pytest.mark.parametrize("size", [0, 1])
def test_the_demos_repeating_folds_do_not_settle_a_period_off(size):
    true = rigid_matrix(size * np.array([6.0, -9, 4, 0.05, -0.03, 0.04]), np.zeros(3))
    epi = phantom(centred_grid((40, 48, 30), 3.5))
    match = Target(phantom(centred_grid((90, 100, 80), 2.0), true)).register(epi, epi.values > 450)
    points = apply_affine(epi.grid.affine, np.argwhere(epi.values > 450))
    assert np.linalg.norm(apply_affine(match.matrix, points) - apply_affine(true, points), axis=1).max() < 1
    assert match.rival_mm is None


def test_a_registration_that_no_outline_can_settle_ends_in_a_warning():
    def folds(points):
        return 900 + 80 * np.cos(points / 4).prod(axis=1)

    epi = phantom(centred_grid((16, 16, 16), 3.0), pattern=folds)
    t1w = T1wImage(Path("T1w.nii"), phantom(centred_grid((70, 70, 70), 2.0), pattern=folds))
    with collect_notices() as notices:
        Registrations(epi, epi.values > 0, t1w=t1w).from_t1w_image()
    assert [(notice.code, notice.severity) for notice in notices] == [("ambiguous_registration", "warning")]


def test_a_real_epi_finds_its_t1w_wherever_the_header_puts_it(real_data):
    """The two come from one session, so their headers agree to a few millimetres."""
    run = real_plan("decnef_perception")[0].runs[0]
    epi, anatomy = make_reference(run.run, run.grid, None), read_volume(run.run.anatomy)
    points = apply_affine(run.grid.affine, np.argwhere(epi.brain))
    found = apply_affine(Target(anatomy).register(epi.volume, epi.brain)[0], points)
    assert np.linalg.norm(found - points, axis=1).mean() < 4
    moved = rigid_matrix(np.array([25.0, -30, 18, 0.2, -0.1, 0.12]), np.zeros(3))
    elsewhere = Volume(anatomy.values, Grid(anatomy.grid.shape, moved @ anatomy.grid.affine))
    again = apply_affine(np.linalg.inv(moved) @ Target(elsewhere).register(epi.volume, epi.brain)[0], points)
    assert np.linalg.norm(again - found, axis=1).max() < 0.5


def test_a_known_nonlinear_misalignment_is_recovered_through_a_scalp(template):
    volume, brain, points = template

    def to_template(subject):
        turned = apply_affine(
            rigid_matrix(np.array([5.0, -12, 8, 0.15, 0, 0.05]), np.zeros(3)), subject * [1.12, 1.08, 1.15]
        )
        return turned + 4 * np.sin(turned[:, [1, 2, 0]] / 22)

    outside = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(brain[::2, ::2, ::2]), 2)
    coarse = Grid(outside.shape, volume.grid.affine @ np.diag([2, 2, 2, 1]))
    with_scalp = ndimage.gaussian_filter(volume.values, 0.5)[::2, ::2, ::2] + 250 * (
        (outside > 7) & (outside < 13)
    )
    grid = box_around(points, 2.0, 25.0)
    subject = values_at(with_scalp, coarse, to_template(world_points(grid)), order=1).reshape(grid.shape)
    warp = register_nonlinearly(volume, brain, Volume(subject.astype(np.float32), grid))
    errors = np.linalg.norm(to_template(warp(points)) - points, axis=1)
    affine_errors = np.linalg.norm(to_template(Warp(warp.matrix)(points)) - points, axis=1)
    assert np.sqrt(np.mean(errors**2)) < 2 < np.sqrt(np.mean(affine_errors**2))
    np.testing.assert_allclose(warp.inverse(warp(points)), points, atol=0.1)


@pytest.mark.parametrize("dataset", ["decnef_perception", "fieldmap_xa30"])
def test_a_real_scalp_stays_outside_the_template_whatever_the_shading(real_data, template, dataset):
    """fieldmap_xa30 is several times as bright near its coils."""
    volume, brain, _ = template
    anatomy = read_volume(real_data / dataset / "sub-01/anat/sub-01_T1w.nii.gz")
    matrix = register_affinely(volume, brain, anatomy)
    assert np.linalg.det(matrix) < 0.85  # the template is larger than a real brain
    coarse = coarsened(volume, box_around(template[2], 2.0))
    assert similarity(coarse, coarse.values > 0.2 * coarse.values.max(), anatomy, Warp(matrix)) > 0.3


def test_offline_the_bundled_template_stands_in_under_its_own_name(templateflow, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("templateflow.api.get", offline)
    with collect_notices() as warnings:
        found = find_template("MNI152NLin2009cAsym")
    assert found.name == BUNDLED == "MNI152NLin2009aSym"
    assert "MNI152NLin2009cAsym could not be had" in warnings[0].text
    with pytest.raises(UsageError, match="unknown space 'MNI'"):
        find_template("MNI")


@pytest.mark.parametrize("space", ["MNIInfant", "MNIPediatricAsym", "MNIPediatricAsym:res-2"])
def test_a_template_with_cohorts_needs_one(templateflow, space):
    with pytest.raises(UsageError, match=r"has cohorts; choose one as \w+:cohort-N, from 1, 2"):
        find_template(space)


@pytest.mark.parametrize(("modifier", "size"), [("", 2), (":res-1", 1), (":res-2", 2)])
def test_a_stated_resolution_is_the_outputs(modifier, size):
    template = find_template(BUNDLED + modifier)
    assert list(template.output_grid(template.read()[0]).voxel_size) == pytest.approx([size] * 3)


def test_a_template_is_fetched_through_templateflow(templateflow, monkeypatch):
    def download(*query, **entities):
        for path in templateflow.ls(*query, **entities):
            save(path, np.ones((4, 4, 4)))

    monkeypatch.setattr("templateflow.api.get", download)
    with collect_notices() as warnings:
        found = find_template("MNI152NLin2009cAsym")
    assert not warnings
    assert [
        path.name.removeprefix("tpl-MNI152NLin2009cAsym_res-02_")
        for path in (found.t1w, found.mask, found.grey_matter)
    ] == [
        "T1w.nii.gz",
        "desc-brain_mask.nii.gz",
        "label-GM_probseg.nii.gz",
    ]


def test_real_object_vision_peaks_in_occipito_temporal_cortex(real_data, tmp_path, template):
    grid = box_around(template[2], 4.0, 8.0)
    atlas = save(
        tmp_path / f"tpl-{BUNDLED}_dseg.nii.gz",
        1 + (world_points(grid)[:, 0] > 0).reshape(grid.shape),
        grid.affine,
    )
    (tmp_path / f"tpl-{BUNDLED}_dseg.tsv").write_text("index\tname\n1\tleft half\n2\tright half\n")
    out, flags = (
        tmp_path / "out",
        [
            "--contrast",
            "objects=living+non_living-2*gaussian",
            "--space",
            BUNDLED,
            "--atlas",
            atlas,
            "--model",
            "spatial",
        ],
    )
    outcome = command(real_data / "decnef_perception", out, "participant", *flags, *QUICK)
    assert outcome.code == 0, outcome.err
    stem = out / f"sub-01/func/sub-01_task-perception_space-{BUNDLED}"
    clusters = read_columns(stem.with_name(f"{stem.name}_contrast-objects_desc-spatial_peaks.tsv"))
    places = np.array([clusters[axis] for axis in "xyz"], float).T
    heights = np.array(clusters["peak_z"], float)
    highest = [np.argmax(heights * (side * places[:, 0] > 0)) for side in (-1, 1)]
    peaks = places[highest]
    for (x, y, z), region in zip(peaks, np.array(clusters["region"])[highest], strict=True):
        assert (35 < abs(x) < 60, -90 < y < -55, -20 < z < 10) == (
            True,
            True,
            True,
        )  # lateral occipito-temporal
        assert region == ("left half" if x < 0 else "right half")
    assert peaks[0, 0] * peaks[1, 0] < 0
    decision = nib.load(
        stem.with_name(f"{stem.name}_contrast-objects_stat-decision_desc-spatial_statmap.nii.gz")
    )
    heights = apply_affine(decision.affine, np.argwhere(decision.get_fdata() > 0))[:, 2]
    assert np.mean(heights < -28) < 0.02  # a centimetre's error puts the fusiform gyrus into the cerebellum
    sidecar = json.loads(stem.with_name(f"{stem.name}_desc-brain_mask.json").read_text())
    assert len(sidecar["Registrations"]) == 2
    assert sidecar["Warnings"] == []
    assert (
        nib.load(stem.with_name(f"{stem.name}_desc-brain_mask.nii.gz")).get_fdata().sum() * 8
        > 0.8 * template[1].sum()
    )
    validate(out)


def test_a_masked_lesion_does_not_pull_the_tissue_around_it(template):
    """The head is the template but for a dark lesion, so every shift is an error."""
    volume, brain, _ = template
    coarse = coarsened(volume, box_around(template[2], 2.0, 10.0))
    points = world_points(coarse.grid)
    distances = np.linalg.norm(points - (-42, -10, 30), axis=1)
    lesioned = Volume(
        coarse.values * np.where(distances < 24, 0.1, 1).reshape(coarse.grid.shape), coarse.grid
    )
    around = points[(distances < 34) & (coarse.values.ravel() > 0.3 * coarse.values.max())]
    plain, masked = (
        np.linalg.norm(register_nonlinearly(volume, brain, lesioned, lesion)(around) - around, axis=1).mean()
        for lesion in (points[:0], points[distances < 24])
    )
    assert masked < plain / 2
