"""False alarms on real noise under made-up designs: python -m benchmarks.error_rates"""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy import ndimage, special
from threadpoolctl import threadpool_limits

from bayesbold.config.models import choose_model
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.plugin import NeedsSeries
from bayesbold.plugin.registry import installed
from benchmarks.made_up import DATASETS, made_up_task
from benchmarks.timing import print_table

KINDS = ("blocks", "events")
_SMOOTHED = {}
SHORT_CHAINS = {"chains": 2, "warmup": 300, "draws": 200}


def marked(task, name, config=None):
    """Each voxel's label under the model's default decision, and whether the report would see a signal."""
    config = config or task.config
    chosen = choose_model(name, config)
    by_run = chosen.joins_maps or (isinstance(chosen.needs, NeedsSeries) and chosen.needs.per_run)
    inputs = [task.contrast([run]) for run in range(len(task.runs))] if by_run else [task.contrast()]
    inputs = inputs if chosen.joins_maps else inputs[:1]
    found = fit_and_threshold(chosen, inputs, [task.contrast()] if chosen.merges_maps else inputs, config)[
        0
    ].found
    return found.decision.labels, found.p_value <= config.decision.error_rate


def nilearn_z(task, fwhm_mm):
    """nilearn's AR(1) fit to the same corrected data and design, with its fixed effects over runs."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    lattice, contrasts = task.preprocessed.anatomy.lattice, []
    for run in task.runs:
        signal = _smoothed(lattice, run, fwhm_mm)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contrasts.append(
                compute_contrast(*run_glm(signal, run.design.matrix()), run.contrasts["made_up"].vector)
            )
    return sum(contrasts[1:], contrasts[0]).z_score()


def _smoothed(lattice, run, fwhm_mm):
    key, sds = (run.plan.run.name, fwhm_mm), fwhm_mm / 2.355 / np.array(lattice.voxel_size)
    if key not in _SMOOTHED:
        volumes = (ndimage.gaussian_filter(lattice.to_volume(each), sds) for each in run.fit.model.signal)
        _SMOOTHED[key] = np.array([lattice.from_volume(each) for each in volumes])
    return _SMOOTHED[key]


def false_alarms(case):
    """decnef_perception takes its first run, its second and both in turn."""
    dataset, kind, seed = case
    with threadpool_limits(1):
        task = made_up_task(
            dataset, kind, seed, ([0], [1], [0, 1])[seed % 3] if dataset == "decnef_perception" else [0]
        )
        limit = -special.ndtri(0.025 / task.preprocessed.anatomy.lattice.size)
        return [
            marked(task, "spatial")[0].any(),
            *(np.abs(nilearn_z(task, fwhm)).max() > limit for fwhm in (0, 6)),
        ]


def shares(names, seed):
    with threadpool_limits(1):
        task = made_up_task("decnef_perception", KINDS[seed % 2], seed, [0, 1])
        config = task.config.model_copy(
            update={"sampler": task.config.sampler.model_copy(update=SHORT_CHAINS)}
        )
        results = [marked(task, name, config) for name in names]
    return [(np.mean(labels != 0), has_signal) for labels, has_signal in results]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=25, help="of each kind, for each dataset")
    parser.add_argument("--models", nargs="*", default=[name for name in installed().models if name != "svc"])
    parser.add_argument("--model-designs", type=int, default=10)
    arguments = parser.parse_args()
    count, names = arguments.designs, arguments.models
    cases = [
        (dataset, kind, number + count * KINDS.index(kind))
        for dataset, kind, number in product(DATASETS, KINDS, range(count))
    ]
    with ProcessPoolExecutor(2) as pool:
        if cases:
            alarms = np.reshape(
                list(pool.map(false_alarms, cases)), (len(DATASETS) * len(KINDS), count, -1)
            ).sum(axis=1)
            rows = [
                [*names_, count, *row] for names_, row in zip(product(DATASETS, KINDS), alarms, strict=True)
            ]
            rows.append(
                [
                    "all",
                    "",
                    len(cases),
                    *(f"{total} ({total / len(cases):.1%})" for total in alarms.sum(axis=0)),
                ]
            )
            print_table(
                ["Data", "Kind", "Designs", "`spatial`, calibrated", "nilearn, Bonferroni, 0 mm", "6 mm"],
                rows,
            )
        if names:
            found = np.array(
                list(pool.map(functools.partial(shares, names), range(arguments.model_designs)))
            ).transpose(1, 2, 0)
            rules = [installed().get(name).default_decision or "excursion" for name in names]
            print_table(
                [
                    "Model",
                    "Decision",
                    "Voxels marked, mean",
                    "Most",
                    "Designs with a mark",
                    "Of these, with no warning",
                ],
                [
                    [
                        f"`{name}`",
                        rule,
                        f"{share.mean():.2%}",
                        f"{share.max():.2%}",
                        (share > 0).sum(),
                        int(signal[share > 0].sum()),
                    ]
                    for name, rule, (share, signal) in zip(names, rules, found, strict=True)
                ],
            )


if __name__ == "__main__":
    main()
