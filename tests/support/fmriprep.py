"""A run as fMRIPrep would leave it."""

import json

import numpy as np

from bayesbold.dataset.confounds import MOTION
from bayesbold.derivatives.files import tsv_bytes
from tests.support.datasets import GRID, save, standard_bold

SPACE = "MNI152NLin2009cAsym"


def add_preprocessed(
    study,
    stem,
    bold=None,
    space=f"space-{SPACE}_res-2",
    confounds="timeseries",
    affine=GRID.affine,
    **sidecar,
):
    root, bold = study.folder / "fmriprep", standard_bold() if bold is None else bold
    save(study.path(f"{space}_desc-preproc_bold.nii.gz", stem, root), bold, affine)
    save(study.path(f"{space}_desc-brain_mask.nii.gz", stem, root), bold[..., 0] > 400, affine)
    study.path(f"{space}_desc-preproc_bold.json", stem, root).write_text(
        json.dumps({"RepetitionTime": 2.0, **sidecar})
    )
    volumes = bold.shape[3]
    table = dict(zip(MOTION, np.random.default_rng(0).normal(0, 0.01, (6, volumes)), strict=True))
    table["framewise_displacement"] = np.append(np.nan, np.full(volumes - 1, 0.1))
    table["non_steady_state_outlier00"] = np.eye(volumes)[0]
    study.path(f"desc-confounds_{confounds}.tsv", stem, root).write_bytes(tsv_bytes(table))
    return root
