"""What the default command must give on each real dataset."""

import json

import nibabel as nib

from tests.support.tools import validate

PEAKS = {
    "forrest_localizer": (47, 26, 8),
    "decnef_perception": (45, 9, 11),
    "fsl_av": (35, 8, 9),
    "haxby_1slice": (14, 15, 0),
}
"""Where nilearn finds the largest z."""


def assert_sound_results(dataset, out):
    """Converged, significant at the known peak, with no false warning, and valid BIDS."""

    def find(pattern):
        return next(out.glob(f"sub-01/func/*{pattern}"))

    assert json.loads(find("stat-z_desc-sparse_statmap.json").read_text())["Converged"]
    assert nib.load(find("stat-decision_desc-sparse_statmap.nii.gz")).get_fdata()[PEAKS[dataset]] == 1
    assert nib.load(find("stat-pactive_desc-sparse_statmap.nii.gz")).get_fdata()[PEAKS[dataset]] > 0.5
    page = (out / "sub-01.html").read_text()
    if dataset == "haxby_1slice":  # its onsets are late, and its motion is unknown
        assert "12 runs of sub-01_task-objectviewing: <strong>good quality" in page
        assert "sub-01_task-objectviewing_run-01, run-02, run-03" in page
        assert "Framewise displacement" not in page
    else:
        assert "<h2>Warnings</h2>" not in page
        assert 'class="bad"' not in page
    validate(out)
