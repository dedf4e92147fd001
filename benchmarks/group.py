"""The second level beside nilearn, and on many subjects: python -m benchmarks.group [real] [prediction] [many]"""

import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.processes import BIN, measure
from benchmarks.real_data import DATA
from benchmarks.timing import print_table

PATHS = sorted((DATA / "group_wager").glob("*.nii.gz"))
PERMUTATIONS, SPLITS = 1000, 12


def subjects():
    """The images, and the mask of the voxels that all cover."""
    images = [nib.load(path) for path in PATHS]
    inside = np.all([np.nan_to_num(each.get_fdata()) != 0 for each in images], axis=0)
    return images, nib.Nifti1Image(inside.astype(np.uint8), images[0].affine), inside


def timed(work, *arguments, **settings):
    start = time.perf_counter()
    return work(*arguments, **settings), f"{time.perf_counter() - start:.1f}"


def real():
    import pandas as pd
    from nilearn.glm.second_level import SecondLevelModel, non_parametric_inference

    from bayesbold import fit_group

    (images, mask, inside), rows = subjects(), []
    success = pd.read_csv(DATA / "group_wager/participants.tsv", sep="\t")["Y_Reappraisal_Success"]
    whole = pd.DataFrame({"mean": 1.0, "success": success - success.mean()})
    for name, design in (("mean", whole[["mean"]]), ("success", whole)):
        z = (
            SecondLevelModel(mask_img=mask)
            .fit(images, design_matrix=design)
            .compute_contrast(name)
            .get_fdata()
        )
        for rule, key, more in (
            ("calibrated", "logp_max_t", {}),
            ("cluster", "logp_max_mass", {"threshold": 0.002}),
        ):
            settings = {
                "n_perm": PERMUTATIONS,
                "two_sided_test": True,
                "random_state": 0,
                "n_jobs": 2,
                **more,
            }
            theirs, their_seconds = timed(
                non_parametric_inference,
                images,
                design_matrix=design,
                second_level_contrast=name,
                mask=mask,
                **settings,
            )
            passed = (theirs[key] if more else theirs).get_fdata() > -np.log10(0.05)
            results, seconds = timed(
                fit_group, images, design, name, mask_img=mask, settings={"decision.rule": rule}
            )
            marked = results[name].maps["decision"].get_fdata() != 0
            correlation = np.corrcoef(results[name].classical["z"].get_fdata()[inside], z[inside])[0, 1]
            rows.append(
                [
                    name,
                    f"`{rule}`",
                    f"{correlation:.4f}",
                    marked.sum(),
                    passed.sum(),
                    (marked & passed).sum(),
                    seconds,
                    their_seconds,
                ]
            )
    print_table(
        [
            "Contrast",
            "Decision",
            "r of the unsmoothed z",
            "Our voxels",
            "nilearn's",
            "Both",
            "Our seconds",
            "nilearn's",
        ],
        rows,
    )


def prediction():
    from bayesbold import fit_group

    (images, mask, inside), rng, ratios = subjects(), np.random.default_rng(0), []
    values = np.array([each.get_fdata()[inside] for each in images])
    for ten, twenty in (np.split(rng.permutation(30), [10]) for _ in range(SPLITS)):
        result = fit_group([images[each] for each in ten], mask_img=mask, settings={"sampler.draws": 256})[
            "intercept"
        ]
        ours, classical = (
            np.mean((each["effect"].get_fdata()[inside] - values[twenty].mean(axis=0)) ** 2)
            for each in (result.maps, result.classical)
        )
        ratios.append((ours / classical) ** 0.5)
    print_table(
        ["Splits", "RMS error over the unsmoothed mean's", "The worst split"],
        [[SPLITS, f"{np.mean(ratios):.3f}", f"{max(ratios):.3f}"]],
    )


def many():
    """Noise, with variances, in an ellipsoid of 230,000 voxels on MNI152's grid of 2 mm."""
    shape, rng, rows = (91, 109, 91), np.random.default_rng(0), []
    inside = np.linalg.norm((np.indices(shape).T - (45, 54, 45)) / (36, 45, 34), axis=-1).T < 1
    with tempfile.TemporaryDirectory() as scratch:
        effects, variances = (
            [Path(scratch, f"sub-{number}_{kind}1.nii") for number in range(200)]
            for kind in ("cope", "varcope")
        )
        for paths in zip(effects, variances, strict=True):
            for path, values in zip(
                paths, (rng.normal(size=shape), rng.uniform(0.3, 0.7, shape)), strict=True
            ):
                nib.Nifti1Image(np.float32(values * inside), np.diag([2.0, 2, 2, 1])).to_filename(path)
        for count in (50, 100, 200):
            out = Path(scratch, "out")
            cost = measure(
                BIN / "bayesbold-group", *effects[:count], "--variances", *variances[:count], "--out", out
            )
            rows.append([count, f"{cost.seconds:.0f}", round(cost.megabytes)])
            shutil.rmtree(out)
    print_table(["Subjects", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # `many` first, while this process is small: a child's peak memory starts from its parent's.
    for study in (many, real, prediction):
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            study()
