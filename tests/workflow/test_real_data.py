import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel

from bayesbold.design.contrasts import parse_contrast
from benchmarks.real_data import CONTRASTS
from tests.support.datasets import command
from tests.support.real_results import assert_sound_results


def analyse(real_data, dataset, out, *flags):
    outcome = command(
        real_data / dataset, out, "participant", "--contrast", f"main={CONTRASTS[dataset]}", *flags
    )
    assert outcome.code == 0, outcome.err
    return lambda pattern: next(out.glob(f"sub-01/func/*{pattern}"))


@pytest.mark.parametrize("dataset", ["fsl_av", "haxby_1slice"])
def test_a_task_dataset_converges_to_valid_output(real_data, tmp_path, dataset):
    """The tutorial's test does the same for decnef_perception, and that of damaged volumes for forrest_localizer."""
    analyse(real_data, dataset, tmp_path)
    assert_sound_results(dataset, tmp_path)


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
