"""Which space a user's mask, lesion or atlas is taken to be in."""

from pathlib import Path

import numpy as np
import pytest

from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.runs import NATIVE, T1W
from bayesbold.demo.simulation import centred_grid
from bayesbold.errors import DataError
from bayesbold.preprocess.registrations import Registrations, T1wImage
from bayesbold.space.templates import BUNDLED
from tests.support.datasets import GRID, STEM, save
from tests.support.fmriprep import SPACE, add_preprocessed

ANATOMY, OTHER = centred_grid((40, 50, 40), 3.0), centred_grid((30, 30, 30), 2.0)


def space_of(name, grid, own=NATIVE):
    reference = Volume(np.ones(GRID.shape, np.float32), GRID)
    t1w = T1wImage(Path("T1w.nii"), Volume(np.ones(ANATOMY.shape, np.float32), ANATOMY))
    return Registrations(reference, reference.values > 0, own, t1w).space_of(Path(name), grid)


@pytest.mark.parametrize(
    ("name", "grid", "space"),
    [
        ("sub-01_space-orig_label-L_mask.nii", ANATOMY, T1W),
        ("sub-01_space-orig_label-L_mask.nii", OTHER, T1W),
        ("sub-01_space-orig_mask.nii", GRID, NATIVE),
        ("anat/sub-01_label-lesion_roi.nii", OTHER, T1W),
        ("tumour.nii", ANATOMY, T1W),
        ("atlas.nii", Grid(OTHER.shape, OTHER.affine, 4), BUNDLED),
    ],
)
def test_beside_raw_data_the_name_grid_and_header_decide(name, grid, space):
    assert space_of(name, grid) == space


def test_the_mni152_spaces_stand_for_each_other():
    assert space_of("space-MNI152NLin6Asym_dseg.nii", OTHER, SPACE) == NATIVE


@pytest.mark.parametrize(
    "name", ["sub-01_label-lesion_roi.nii", "sub-01_space-orig_mask.nii", "sub-01_space-T1w_mask.nii"]
)
def test_a_lesion_on_the_anatomy_is_refused_beside_normalised_data(study, name):
    prepared, lesion = (
        add_preprocessed(study.add(), STEM),
        save(study.folder / name, np.ones(OTHER.shape), OTHER.affine),
    )
    outcome = study.run("--derivatives", prepared, "--lesion-mask", lesion)
    assert f"{name}: it is in T1w space" in outcome.error
    assert not list(study.out.rglob("*statmap*"))


@pytest.mark.parametrize("space", ["MNIInfant_cohort-1", "MNIPediatricAsym_cohort-2", "MNI305", "MNIColin27"])
def test_another_mni_space_is_never_taken_as_it_lies(templateflow, monkeypatch, space):
    monkeypatch.setattr("templateflow.api.get", lambda *_, **__: 1 / 0)
    with pytest.raises(DataError, match="cannot stand in"):
        space_of(f"space-{space}_dseg.nii", OTHER, SPACE)
