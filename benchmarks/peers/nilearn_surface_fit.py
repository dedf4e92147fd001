"""nilearn's analysis of a CIFTI run's cortex, with its report: nilearn_surface_fit.py DATASET CONTRAST OUT_DIR"""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from nilearn.surface import SurfaceImage

dataset, contrast, out = Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
(bold,), (events,), (sidecar,) = (
    dataset.rglob(f"*_{name}") for name in ("bold.dtseries.nii", "events.tsv", "bold.json")
)
mesh = {
    side: next(dataset.rglob(f"*hemi-{side[0].upper()}*midthickness.surf.gii")) for side in ("left", "right")
}
image = nib.load(bold)
series = image.get_fdata(dtype=np.float32)
parts, masks = {}, {}
for name, columns, model in image.header.get_axis(1).iter_structures():
    if "CORTEX" in name:
        side = name.rpartition("_")[2].lower()
        parts[side] = np.zeros((model.nvertices[name], len(series)), np.float32)
        parts[side][model.vertex] = series[:, columns].T
        masks[side] = parts[side][:, 0] != 0
model = FirstLevelModel(
    t_r=json.loads(sidecar.read_text())["RepetitionTime"], hrf_model="spm", mask_img=SurfaceImage(mesh, masks)
)
model.fit(SurfaceImage(mesh, parts), events=pd.read_csv(events, sep="\t"))
z = model.compute_contrast(contrast)
for hemisphere in "LR":
    z.data.to_filename(out / f"hemi-{hemisphere}_z.gii")
model.generate_report(contrast).save_as_html(out / "report.html")
