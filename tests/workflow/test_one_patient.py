"""What is ruled out, the verdict on a run, the anatomy without its face, and the names of regions."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

from bayesbold.dataset.images import Grid
from bayesbold.demo.simulation import RADII_MM, alternating_blocks, centred_grid
from bayesbold.derivatives.reading import as_numbers
from bayesbold.design.hrf import Hrf
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.hull import Hull
from bayesbold.space.warp import world_points
from tests.support.datasets import (
    BLOCKS,
    GRID,
    STEM,
    VOLUMES,
    events_text,
    save,
    simulate,
    standard_bold,
    textured_head,
    truth,
)
from tests.support.fmriprep import SPACE, add_preprocessed

LEFT = ("--contrast", "left=left", "--model", "sparse")
RIGHTWARDS = world_points(GRID)[:, 0].reshape(GRID.shape)
RESPONSE = Hrf("spm").convolve(BLOCKS["left"], 1 + 2.0 * np.arange(VOLUMES))


def test_a_relevant_effect_is_seldom_ruled_out_and_a_noisy_voxel_never(study):
    rng, in_front = np.random.default_rng(1), world_points(GRID)[:, 1].reshape(GRID.shape) > 30
    relevant = (rng.random(GRID.shape) < 0.2) & ~in_front & (truth() == 0)
    percent = 0.7 * relevant[..., None] * RESPONSE + 4 * in_front[..., None] * rng.normal(
        size=VOLUMES * in_front.size
    ).reshape(*GRID.shape, -1)
    study.add(bold=standard_bold() * (1 + percent / 100)).analyse(
        *LEFT, "--set", "decision.relevant_effect=0.7"
    )
    ruled_out, marks, brain = (
        study.map("ruledout", "sparse") == 1,
        study.map("decision", "sparse") != 0,
        study.map() != 0,
    )
    assert ruled_out[relevant & brain].mean() < 0.05
    # A quiet voxel must pass at every latency and under every shape, which most do at this size.
    assert ruled_out[brain & ~relevant & ~in_front & (truth() == 0)].mean() > 0.65
    assert not (ruled_out & (marks | in_front | ~brain)).any()
    assert study.sidecar("z", "sparse")["Decision"]["RuledOut"] == ruled_out.sum()


def test_an_empty_map_of_a_censored_run_does_not_read_as_no_activation(study):
    motion = np.zeros((150, 6))
    motion[1:120:2, 0] = 1.2
    study.add(
        bold=simulate(stimuli={}, volumes=150, motion=motion), events=events_text(alternating_blocks(300))
    )
    assert "is unusable: 80% of its volumes are censored" in study.run(*LEFT).error
    assert not list(study.out.rglob("*statmap*"))
    said = study.analyse(*LEFT, "--set", "design.allow_unusable=true", quick=["--skip-bids-validation"]).err
    assert "is unusable: 80% of its volumes are censored" in said
    assert not study.map("ruledout", "sparse").any()
    page = (study.out / "sub-01.html").read_text()
    assert page.index("An empty map from such a run says nothing") < page.index("No voxel is selected")


def test_a_clusters_time_course_follows_its_response(study):
    study.add().analyse(*LEFT)
    table = study.table("contrast-left_desc-sparse_timecourses.tsv")
    signal, fitted = (as_numbers(table[f"{name}_1"]) for name in ("signal", "fitted"))
    np.testing.assert_allclose(fitted, 1.6 * RESPONSE, atol=0.15)
    assert 0 < np.std(signal - fitted) < 0.15


def test_the_underlay_has_the_t1ws_own_voxels_and_no_face(study):
    grid = centred_grid((100, 150, 100), 1.4)
    points = world_points(grid)
    is_face = (np.linalg.norm((points - (0, 10, -8)) / RADII_MM, axis=1) < 1.3) & (points[:, 1] > 80)
    anatomy = (textured_head(points) + 900 * is_face).reshape(grid.shape)
    save(study.raw / "sub-01/anat/sub-01_T1w.nii", anatomy, grid.affine)
    study.add().analyse(*LEFT)
    underlay = nib.load(next(study.out.rglob("*_underlay.nii.gz")))
    assert underlay.header.get_zooms() == pytest.approx([1.4] * 3)
    for path in study.out.glob("sub-01/figures/*_[um]*.nii.gz"):
        image = nib.load(path)
        assert 65 < apply_affine(image.affine, np.argwhere(image.get_fdata() > 100))[:, 1].max() < 80


def test_the_hulls_mask_is_that_of_its_planes():
    rng = np.random.default_rng(0)
    for _ in range(5):
        hull = Hull.without_face(truth() > 0, GRID)
        grid = Grid(
            GRID.shape,
            rigid_matrix(rng.normal(size=6), np.zeros(3)) @ GRID.affine[:, [*rng.permutation(3), 3]],
        )
        inside = (world_points(grid) @ hull.normals.T <= hull.limits).all(axis=1)
        assert inside.any()
        np.testing.assert_array_equal(hull.mask(grid).ravel(), inside)


def test_laterality_is_limited_to_named_regions(study):
    heights = world_points(GRID)[:, 2].reshape(GRID.shape)
    atlas = save(
        study.folder / "atlas.nii", np.where(truth() > 1.5, 0, 1 + (RIGHTWARDS > 0) + 2 * (heights < 3))
    )
    atlas.with_suffix(".tsv").write_text(
        "index\tname\n1\tLeft top\n2\tRight top\n3\tLeft base\n4\tRight base\n"
    )
    flags = (*LEFT, "--atlas", atlas, "--overwrite", "--laterality-regions")
    study.add().analyse(*flags, "BASE")
    table = study.table("contrast-left_desc-sparse_laterality.tsv")
    is_active = study.map("decision", "sparse") > 0
    is_counted = is_active & (heights < 3) & (truth() <= 1.5)
    assert int(table["left_voxels"][0]) == is_counted[RIGHTWARDS < -5].sum() > 0
    assert int(table["right_voxels"][0]) == is_counted[RIGHTWARDS > 5].sum() < is_active[RIGHTWARDS > 5].sum()
    assert "no region with data is named 'insula'" in study.run(*flags, "insula").error
    assert "needs named regions" in study.run(*LEFT, "--overwrite", "--laterality-regions", "top").error


def test_a_normalised_subject_takes_its_names_from_templateflow(study, real_data, monkeypatch):
    """The folder has TemplateFlow's own names and columns."""
    (folder := study.folder / "home/tpl-MNI152NLin2009cSym").mkdir(parents=True)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(folder.parent))
    (source,) = (real_data / "atlas_cerebra").glob("*.nii.gz")
    shutil.copyfile(source, folder / f"{folder.name}_res-1_atlas-CerebrA_dseg.nii.gz")
    table = pd.read_csv(real_data / "atlas_cerebra/atlas-CerebrA_dseg.tsv", sep="\t")
    columns = {
        "label": table["index"],
        "name": table["name"].str.split(n=1).str[1],
        "hemi": table["name"].str[0],
    }
    pd.DataFrame(columns).to_csv(folder / f"{folder.name}_atlas-CerebA_dseg.tsv", sep="\t", index=False)
    study.analyse(*LEFT, "--derivatives", add_preprocessed(study.add(), STEM))
    stem = next(study.out.rglob("*_desc-brain_mask.json"))
    assert SPACE in stem.name
    assert "CerebrA" in json.loads(stem.read_text())["Atlas"]
    clusters, atlas = pd.read_csv(next(study.out.rglob("*sparse_clusters.tsv")), sep="\t"), nib.load(source)
    assert [name.removeprefix("near ").split()[0] for name in clusters["region"]] == ["Right", "Left"]
    for _, row in clusters.iterrows():
        label = table.set_index("name")["index"][row["region"].removeprefix("near ")]
        points = apply_affine(atlas.affine, np.argwhere(atlas.get_fdata() == label))
        assert np.linalg.norm(points - row[["x", "y", "z"]].to_numpy(float), axis=1).min() < 8.5
