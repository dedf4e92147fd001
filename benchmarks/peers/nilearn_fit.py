"""nilearn's usual analysis of one run, with its report: nilearn_fit.py DATASET CONTRAST OUT_DIR"""

import json
import sys
from pathlib import Path

import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

dataset, contrast, out = Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
(bold,), (events,), (sidecar,) = (
    dataset.rglob(f"*_{name}") for name in ("bold.nii.gz", "events.tsv", "bold.json")
)
model = FirstLevelModel(t_r=json.loads(sidecar.read_text())["RepetitionTime"], hrf_model="spm")
model.fit(bold, events=pd.read_csv(events, sep="\t"))
model.compute_contrast(contrast).to_filename(out / "z.nii.gz")
model.generate_report(contrast).save_as_html(out / "report.html")
