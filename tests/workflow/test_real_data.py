import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel

from bayesbold.design.contrasts import parse_contrast
from benchmarks.real_data import CONTRASTS
from tests.support.datasets import command
from tests.support.tools import validate

PEAKS = {
    "forrest_localizer": (47, 26, 8),
    "decnef_perception": (45, 9, 11),
    "fsl_av": (35, 8, 9),
    "haxby_1slice": (14, 15, 0),
}
"""Where nilearn finds the largest z."""


def analyse(real_data, dataset, out, *flags):
    outcome = command(
        real_data / dataset, out, "participant", "--contrast", f"main={CONTRASTS[dataset]}", *flags
    )
    assert outcome.code == 0, outcome.err
    return lambda pattern: next(out.glob(f"sub-01/func/*{pattern}"))


@pytest.mark.parametrize("dataset", PEAKS)
def test_every_task_dataset_converges_to_valid_output(real_data, tmp_path, dataset):
    find = analyse(real_data, dataset, tmp_path)
    for model in ("sparse", "spatial"):
        assert json.loads(find(f"stat-z_desc-{model}_statmap.json").read_text())["Converged"]
        assert (nib.load(find(f"stat-decision_desc-{model}_statmap.nii.gz")).get_fdata() == 1).any()
    assert nib.load(find("stat-decision_desc-sparse_statmap.nii.gz")).get_fdata()[PEAKS[dataset]] == 1
    assert nib.load(find("stat-z_desc-spatial_statmap.nii.gz")).get_fdata()[PEAKS[dataset]] > 4
    page = (tmp_path / "sub-01.html").read_text()
    if dataset == "haxby_1slice":  # its onsets are late, and its motion is unknown
        assert "12 runs of sub-01_task-objectviewing: <strong>good quality" in page
        assert "sub-01_task-objectviewing_run-01, run-02, run-03" in page
        assert "Framewise displacement" not in page
    else:
        assert "<h2>Warnings</h2>" not in page
        assert 'class="bad"' not in page
    validate(tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dataset", ["forrest_localizer", "fsl_av"])
def test_the_classical_fit_agrees_with_nilearn(real_data, tmp_path, dataset):
    find = analyse(
        real_data,
        dataset,
        tmp_path,
        "--ignore",
        "motion",
        "--draws",
        "4",
        "--no-report",
        "--skip-bids-validation",
    )
    design, mask = pd.read_csv(find("design.tsv"), sep="\t"), nib.load(find("brain_mask.nii.gz"))
    model = FirstLevelModel(mask_img=mask).fit(
        next((real_data / dataset).rglob("*_bold.nii.gz")), design_matrices=design
    )
    weights = parse_contrast(CONTRASTS[dataset])
    theirs = model.compute_contrast(np.array([weights.get(name, 0) for name in design])).get_fdata()
    ours, inside = nib.load(find("stat-z_desc-glm_statmap.nii.gz")).get_fdata(), mask.get_fdata() > 0
    assert np.corrcoef(ours[inside], theirs[inside])[0, 1] > 0.98
