"""The checks of the input on real data, untouched and then damaged: python -m benchmarks.damaged_data [WORD ...]

Only the cases whose name holds one of the words are run.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, signal

from bayesbold import fit_group
from bayesbold.errors import BayesBoldError
from bayesbold.first_level.task import fit_task
from bayesbold.notices import collect_notices
from bayesbold.preprocess.task import preprocess_task
from benchmarks.real_data import DATA, real_plan
from benchmarks.timing import print_table

SPHINX = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])


def first(root, pattern="*_bold.nii.gz"):
    return sorted(root.rglob(pattern))[0]


def rewrite(path, change=lambda values: values, move=None, target=None, dtype=np.float32):
    image = nib.load(path)
    values = change(image.get_fdata(dtype=np.float32)).astype(dtype)
    changed = nib.Nifti1Image(values, image.affine if move is None else move @ image.affine)
    changed.header["pixdim"][4] = image.header["pixdim"][4]
    changed.header.set_xyzt_units(*image.header.get_xyzt_units())
    changed.to_filename(target or path)


def remove(root, pattern):
    for path in root.rglob(pattern):
        path.unlink()


def untouched(root):
    pass


def mirrored(root):
    for path in root.rglob("*_bold.nii.gz"):
        rewrite(path, lambda values: values[::-1])


def upside_down(root):
    for path in root.rglob("*_bold.nii.gz"):
        rewrite(path, lambda values: values[:, :, ::-1])


def second_run_mirrored(root):
    rewrite(first(root, "*run-02_bold.nii.gz"), lambda values: values[::-1])


def sphinx_position(root):
    rewrite(first(root, "*_T1w.nii.gz"), move=SPHINX)


def resampled_copy_as_second_run(root):
    def shifted(values):
        return ndimage.shift(values, (0.3, -0.4, 0.2, 0), order=1)

    rewrite(first(root), shifted, target=first(root, "*run-02_bold.nii.gz"))


def low_pass_filtered(root):
    seconds = json.loads(first(root, "*_bold.json").read_text())["RepetitionTime"]
    rewrite(first(root), lambda values: signal.filtfilt(*signal.butter(2, 0.1, fs=1 / seconds), values))


def clipped(root):
    rewrite(first(root), lambda values: np.minimum(values, np.quantile(values[..., 0], 0.995)))


def overflowed(root):
    def wrapped(values):
        scaled = values * (32767 / np.quantile(values[..., 0], 0.99))
        return scaled.clip(0, 65535).astype(np.uint16).view(np.int16)

    rewrite(first(root), wrapped, dtype=np.int16)


def phase_difference(root):
    remove(root, "*_epi.*")


def phase_stored_to_500(root):
    phase_difference(root)
    rewrite(first(root, "*_phasediff.nii.gz"), lambda values: np.rint(values * 500 / 4096))


def wrapped_map_in_hz(root):
    """The scanner is taken to be 150 Hz off, so that the field wraps within the brain."""
    phase_difference(root)
    period = 1 / 0.00246
    source = first(root, "*_phasediff.nii.gz")
    target = source.with_name("sub-01_fieldmap.nii.gz")
    rewrite(
        source,
        lambda values: (values / 8192 * period + 150 + period / 2) % period - period / 2,
        target=target,
    )
    link = json.loads(first(root, "*_phasediff.json").read_text())["IntendedFor"]
    target.with_name("sub-01_fieldmap.json").write_text(json.dumps({"Units": "Hz", "IntendedFor": link}))
    remove(root, "*_phasediff.*")
    first(root, "*_magnitude1.nii.gz").rename(target.with_name("sub-01_magnitude.nii.gz"))


def pair_with_one_direction(root):
    """Two of the run's own volumes stand for the pair."""
    rewrite(first(root), lambda values: values[..., 3], target=first(root, "*dir-AP_epi.nii.gz"))
    rewrite(first(root), lambda values: values[..., 15], target=first(root, "*dir-PA_epi.nii.gz"))


RUN_CASES = [
    *((dataset, untouched) for dataset in ("forrest_localizer", "decnef_perception", "opennft_feedback")),
    *(
        (dataset, untouched)
        for dataset in ("rest_raw", "fsl_av", "haxby_1slice", "multiecho_tedana", "fieldmap_xa30")
    ),
    ("fieldmap_xa30", phase_difference),
    *(
        ("decnef_perception", damage)
        for damage in (mirrored, upside_down, sphinx_position, second_run_mirrored)
    ),
    ("decnef_perception", resampled_copy_as_second_run),
    *(
        ("fieldmap_xa30", damage)
        for damage in (mirrored, phase_stored_to_500, wrapped_map_in_hz, pair_with_one_direction)
    ),
    *((dataset, low_pass_filtered) for dataset in ("opennft_feedback", "fsl_av", "haxby_1slice")),
    *(("opennft_feedback", damage) for damage in (clipped, overflowed)),
]


def run_notices(dataset, damage, scratch):
    root = shutil.copytree(DATA / dataset, scratch / "raw", copy_function=shutil.copyfile)
    damage(root)
    if not list(root.rglob("*_events.tsv")):
        task = first(root).name.split("_")[1]
        (root / f"{task}_events.tsv").write_text("onset\tduration\ttrial_type\n2\t4\tmade_up\n")
    plan, config = real_plan(dataset, root)
    if dataset in ("multiecho_tedana", "fieldmap_xa30", "rest_raw"):  # they have no design to fit
        with collect_notices() as notices:
            preprocessed = preprocess_task(plan.runs, config.preprocessing)
        distortion = preprocessed.runs[0].distortion
        return notices, f"; shifts of {distortion.largest_shift_mm:.1f} mm" if distortion else ""
    return fit_task(plan, config.preprocessing).notices, ""


def group_cases():
    """By name, the arguments of `fit_group`."""
    maps = [nib.load(path) for path in sorted((DATA / "group_wager").glob("*.nii.gz"))]
    table = pd.read_csv(DATA / "group_wager/participants.tsv", sep="\t").drop(columns="participant_id")
    table.insert(0, "mean", 1.0)
    coded = table.copy()
    coded.iloc[4, 2] = -999

    def like(values):
        return nib.Nifti1Image(values, maps[0].affine)

    scatter = np.var([image.get_fdata() for image in maps], axis=0)
    return {
        "untouched": {"second_level_input": maps, "design_matrix": table},
        "a subject twice": {"second_level_input": [*maps, maps[3]]},
        "a subject twice, in other units": {"second_level_input": [*maps, like(1.5 * maps[3].get_fdata())]},
        "variances 30 times too large": {
            "second_level_input": maps,
            "variance_maps": [like(15 * scatter)] * 30,
        },
        "-999 for a score": {"second_level_input": maps, "design_matrix": coded},
    }


def codes(notices):
    named = (f"`{notice.code}`" + " (note)" * (notice.severity == "note") for notice in notices)
    return ", ".join(dict.fromkeys(named)) or "none"


def main():
    def is_wanted(name):
        return not sys.argv[1:] or any(word in name for word in sys.argv[1:])

    rows = []
    for dataset, damage in RUN_CASES:
        if is_wanted(f"{dataset} {damage.__name__}"):
            with tempfile.TemporaryDirectory() as scratch:
                try:
                    notices, remark = run_notices(dataset, damage, Path(scratch))
                    found = codes(notices) + remark
                except BayesBoldError as error:
                    found = f"refused: {str(error).rpartition('/')[2]}"
            rows.append([dataset, damage.__name__.replace("_", " "), found])
            print(rows[-1], file=sys.stderr)
    if is_wanted("group_wager"):
        for name, arguments in group_cases().items():
            contrast = "mean" if "design_matrix" in arguments else None
            (result,) = fit_group(**arguments, second_level_contrast=contrast).values()
            rows.append(["group_wager", name, codes(result.notices)])
    print_table(["Data", "Damage", "Notices"], rows)


if __name__ == "__main__":
    main()
