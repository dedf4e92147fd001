"""The real motor runs, analysed by the manual's own command."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from nilearn.surface import SurfaceImage

from tests.support.datasets import command
from tests.support.manual import follow


def test_foot_hand_and_mouth_lie_in_order_down_the_central_sulcus(real_data, tmp_path):
    follow("surfaces", tmp_path, real_data)
    peaks = []
    for name in ("foot", "hand", "mouth"):
        (path,) = tmp_path.glob(f"surface/sub-01/func/*contrast-{name}_desc-sparse_clusters.tsv")
        peaks.append(pd.read_csv(path, sep="\t").query("sign == 1").iloc[0])
        sidecar = json.loads(
            path.with_name(
                path.name.replace("desc-sparse_clusters.tsv", "stat-effect_desc-sparse_statmap.json")
            ).read_text()
        )
        assert sidecar["Converged"]
        assert sidecar["Decision"]["RuledOut"] > 0
    foot, hand, mouth = peaks
    assert foot.z > hand.z + 10 > mouth.z + 20
    assert foot.x > hand.x + 10
    assert hand.x > mouth.x
    assert all(-35 < peak.y < 0 for peak in peaks)


@pytest.mark.filterwarnings("ignore")
def test_the_plain_z_is_nilearns(real_data, tmp_path):
    root = real_data / "surface_motor"
    flags = (
        "--derivatives",
        root,
        "--space",
        "fsLR",
        "--per-run",
        "--contrast",
        "foot=RFoot-LFoot",
        "--no-report",
    )
    settings = (
        "surface_format=gifti",
        "design.ar_order=0",
        "design.learn_latency=false",
        "design.shared_noise=false",
    )
    assert (
        command(root, tmp_path, "participant", *flags, "--model", "voxelwise", "--set", *settings).code == 0
    )
    mesh = {"left": next(root.glob("sub-01/anat/*midthickness.surf.gii"))}
    series = nib.load(next(root.glob("sub-01/func/*run-01*bold.func.gii"))).agg_data()
    is_cortex = np.nan_to_num(series).std(axis=1) > 0
    design = pd.read_csv(next(tmp_path.rglob("*run-01*_design.tsv")), sep="\t")
    model = FirstLevelModel(noise_model="ols", mask_img=SurfaceImage(mesh, {"left": is_cortex}))
    model.fit(SurfaceImage(mesh, {"left": series}), design_matrices=design)
    theirs = model.compute_contrast("RFoot-LFoot").data.parts["left"].ravel()
    ours = nib.load(next(tmp_path.rglob("*run-01*stat-z_desc-glm_statmap.func.gii"))).agg_data()
    assert np.abs(ours - theirs)[is_cortex].max() < 0.01
