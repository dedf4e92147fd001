"""A program that was written against release 0.2.0. It runs in the folder of that release's study."""

import nibabel as nib
import pandas as pd

import bayesbold

SHORT = {"sampler.draws": 16, "sampler.warmup": 25}
RUNS = [f"raw/sub-01/func/sub-01_task-hands_run-{number}" for number in (1, 2)]

first_level = bayesbold.fit_runs(
    [nib.load(f"{run}_bold.nii.gz") for run in RUNS],
    [pd.read_csv(f"{run}_events.tsv", sep="\t") for run in RUNS],
    {"left": "left", "any": "left, right"},
    t_r=2.0,
    mask_img="mask.nii.gz",
    hrf_model="glover + derivative",
    high_pass=0.008,
    slice_time_ref=0.5,
    model="sparse",
    settings=SHORT,
)
second_level = bayesbold.fit_group(
    [f"sub-0{number}_con.nii.gz" for number in range(1, 7)],
    pd.DataFrame({"intercept": [1.0] * 6}),
    "intercept",
    mask_img="mask.nii.gz",
    model="spatial",
    settings=SHORT,
)
(z_map,) = bayesbold.fit_maps("zstat.nii.gz", "cwas", mask="mask.nii.gz", dof=None, settings=SHORT)

for result in (first_level["left"], second_level["intercept"], z_map):
    assert {"effect", "variance", "z", "ppm", "decision", "rhat", "ess"} <= set(result.maps)
    assert set(result.classical) >= {"effect", "variance", "z"}
    assert result.metadata["Decision"]["Active"] == (result.maps["decision"].get_fdata() == 1).sum()
    assert len(result.tables["clusters"]["peak_z"]) == len(result.tables["clusters"]["voxels"])
    assert all(isinstance(sentence, str) for sentence in result.warnings)
    assert result.converged is False  # sixteen draws are too few
    assert any("did not converge" in sentence for sentence in result.warnings)
assert first_level["left"].metadata["Decision"]["Active"] > 0
assert {"F", "z", "decision"} <= set(first_level["any"].maps)

own = bayesbold.MapResult({}, {}, {}, True, ["A sentence."], {})
assert own.warnings == ["A sentence."]
