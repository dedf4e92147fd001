"""Judges maps beside smoothing, on real data: python -m benchmarks.scoreboard [TEST ...]

patches      Known patches in real noise: the Dice of the marks, and the share of them that is false.
null         Designs that never ran: how many get any mark.
other_nulls  The same for F contrasts, and for the maps over time.
replication  Real activation: one run is fitted, and judged by the unsmoothed estimates of the others.
ruled_out    On the patches: the share of the relevant voxels that are ruled out, and of the quiet ones.
models       The first two for every model, on slabs and with short chains.
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.config.models import choose_model
from bayesbold.demo.smoothing import FWHMS_MM, THRESHOLDS, smoothed_analysis
from bayesbold.design.plan import Contrast
from bayesbold.first_level.f_contrast import f_contrast_data
from bayesbold.first_level.fixed_effects import z_map
from bayesbold.first_level.runs import fit_first_level
from bayesbold.first_level.windows import stimulus_windows, windowed_contrasts
from bayesbold.inference.cluster_test import cluster_test, joint_cluster_tests
from bayesbold.inference.ruled_out import excludes
from bayesbold.inference.rules import rule_of
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.inference.transient import FWHM_MM
from bayesbold.plugin.registry import installed
from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS, SCENES
from benchmarks.real_data import real_task
from benchmarks.timing import print_table

OURS = ("sparse", "spatial")
SLAB = 8
SHORT_CHAINS = {"chains": 2, "warmup": 150, "draws": 100}
HAXBY_DELAY = 6.25
"""Seconds by which its onsets are late."""


def fit(task, name, contrast):
    """The result of the model's default decision. A model of several maps gets each run's."""
    chosen, inputs = choose_model(name, task.config), [contrast]
    if chosen.joins_maps:
        inputs = [task.contrast([run]) for run in range(len(task.runs))]
    if getattr(chosen.needs, "two_resolutions", False):
        inputs[1] = made_up.coarser(inputs[1])
        contrast = inputs[0]
    return fit_and_threshold(
        chosen, inputs, [contrast] if chosen.merges_maps else inputs, task.config.inference
    )[0]


def labels_of(task, name, contrast):
    return fit(task, name, contrast).decision.labels


def peers(contrast):
    analyses = {fwhm: smoothed_analysis(contrast, fwhm) for fwhm in FWHMS_MM}
    return {f"{fwhm} mm, {rule}": analyses[fwhm].labels[rule] for fwhm, rule in product(FWHMS_MM, THRESHOLDS)}


def score(labels, truth):
    """Dice, true marks and all marks. A mark of the wrong sign is false."""
    hits, marks = np.sum((labels != 0) & (labels == np.sign(truth))), np.count_nonzero(labels)
    return 2 * hits / (marks + np.count_nonzero(truth)), hits, marks


def false_share(scores):
    _, hits, marks = np.sum(scores, axis=0)
    return f"{1 - hits / marks:.0%}" if marks else "n/a"


def dice(scores):
    return f"{np.mean(scores, axis=0)[0]:.2f}"


def run_all(pool, work, cases):
    """For each method, its results by case."""
    results = defaultdict(dict)
    for case, found in zip(cases, pool.map(work, cases), strict=True):
        for method, value in found.items():
            results[method][case] = value
    return results


def where(results, *wanted):
    """The results whose case starts like this; None matches anything."""
    return [
        value
        for case, value in results.items()
        if all(b in (None, a) for a, b in zip(case, wanted, strict=False))
    ]


def patch_scene(dataset, scene, number):
    rng = np.random.default_rng([1, DATASETS.index(dataset), list(SCENES).index(scene), number])
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), KINDS[number % 2], [0], rng)
    return made_up.with_patches(task, SCENES[scene], rng)


def patch_case(case):
    task, truth = patch_scene(*case)
    contrast = task.contrast()
    found = {f"`{name}`": labels_of(task, name, contrast) for name in OURS} | peers(contrast)
    positive, negative = (
        cluster_test(contrast, task.config.inference).p_values <= task.config.decision.error_rate
    )
    found["our cluster test alone"] = 1 * positive - negative
    return {method: score(labels, truth) for method, labels in found.items()}


def ruled_out_case(case):
    """Counts of the relevant voxels and of the quiet ones, each ruled out and in all. No mark takes any away."""
    task, truth = patch_scene(*case)
    contrast, sizes = (
        task.contrast(),
        {"1%, the default": 1.0, "the patches' median": np.median(np.abs(truth[truth != 0]))},
    )
    counts = {}
    for name, size in sizes.items():
        ruled_out = excludes(contrast, size)
        kinds = (np.abs(truth) >= size, truth == 0)
        counts[name] = [count for each in kinds for count in (ruled_out[each].sum(), each.sum())]
    return counts


def ruled_out(pool, _):
    cases, rows = list(product(DATASETS, SCENES, range(2))), []
    for size, own in run_all(pool, ruled_out_case, cases).items():
        sums = np.array([np.sum(where(own, dataset), axis=0) for dataset in DATASETS])
        rows.append([size, *(f"{a / b:.1%} of {b:,}; {c / d:.0%}" for a, b, c, d in sums)])
    print_table(["Ruled out: relevant voxels; quiet ones", *(name.split("_")[0] for name in DATASETS)], rows)


def patches(pool, arguments):
    counts = {scene: arguments.scenes if scene == "standard" else 2 for scene in SCENES}
    cases = [
        (dataset, scene, number)
        for dataset in DATASETS
        for scene in SCENES
        for number in range(counts[scene])
    ]
    results, others = run_all(pool, patch_case, cases), list(SCENES)[1:]
    rows = [
        [
            method,
            *(dice(where(own, dataset, "standard")) for dataset in (*DATASETS, None)),
            false_share(where(own, None, "standard")),
            *(
                f"{dice(where(own, None, scene))} ({false_share(where(own, None, scene))})"
                for scene in others
            ),
        ]
        for method, own in results.items()
    ]
    print_table(
        ["Dice", *(name.split("_")[0] for name in DATASETS), "Mean", "False", *map(str.capitalize, others)],
        rows,
    )
    draw(rows)


def draw(rows):
    """From the table of the patches: the default, and each kernel under its best threshold."""
    from matplotlib.figure import Figure

    kernels = [
        max((row for row in rows if row[0].startswith(f"{fwhm} mm")), key=lambda row: row[5])
        for fwhm in FWHMS_MM
    ]
    shown, figure = [rows[0], *kernels][::-1], Figure((8, 2.4), dpi=100, layout="constrained")
    names = [row[0].replace("`sparse`", "BayesBOLD") for row in shown]
    for panel, column, title in zip(
        figure.subplots(1, 2, sharey=True),
        (5, 6),
        ("Dice: higher is better", "False share, %: lower is better"),
        strict=True,
    ):
        panel.bar_label(
            panel.barh(
                names,
                [float(row[column].rstrip("%")) for row in shown],
                color=[*["#9aa3ad"] * len(kernels), "#d55e00"],
            ),
            padding=3,
        )
        panel.set(title=title, xticks=[], frame_on=False)
        panel.margins(x=0.15)
    figure.savefig(Path(__file__).parents[1] / "docs/scoreboard.png", metadata={"Software": None})


def null_case(case):
    """decnef_perception takes its first run, its second and both in turn. The peers take every fourth design."""
    dataset, kind, number = case
    rng = np.random.default_rng([2, DATASETS.index(dataset), KINDS.index(kind), number])
    runs = ([0], [1], [0, 1])[number % 3] if dataset == "decnef_perception" else [0]
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), kind, runs, rng)
    contrast = task.contrast()
    passes = cluster_test(contrast, task.config.inference).p_value <= task.config.decision.error_rate
    found = {
        "the cluster test: the most for any model": passes,
        "`sparse`, cluster": passes and labels_of(task, "sparse", contrast).any(),
        "`spatial`, calibrated": labels_of(task, "spatial", contrast).any(),
    }
    return found | (
        {method: labels.any() for method, labels in peers(contrast).items()} if number % 4 == 0 else {}
    )


def null(pool, arguments):
    cells = list(product(DATASETS, KINDS))
    results = run_all(
        pool, null_case, [(*cell, number) for cell in cells for number in range(arguments.designs)]
    )
    rows = [
        [
            method,
            *(sum(where(own, *cell)) for cell in cells),
            f"{sum(own.values())} of {len(own)} ({np.mean(where(own)):.1%})",
        ]
        for method, own in results.items()
    ]
    print_table(
        ["Designs with a mark", *(f"{name.split('_')[0]}, {kind}" for name, kind in cells), "All"], rows
    )


def other_null_case(case):
    """An F contrast of blocks and events, and the test behind the maps over time."""
    dataset, number = case
    rng = np.random.default_rng([4, DATASETS.index(dataset), number])
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), KINDS[number % 2], [0], rng)
    contrast, config = task.contrast(), task.config
    windows = joint_cluster_tests(
        windowed_contrasts(contrast, stimulus_windows(contrast), config.null_maps),
        config.inference,
        [FWHM_MM],
    )
    (run,) = task.plan.runs
    other = made_up.made_up_stimulus("events", run.timing.volumes * run.timing.repetition_time, rng)
    plan = replace(task.plan, runs=[replace(run, stimuli={**run.stimuli, "other": other})])
    either = Contrast("any", "any", {"made_up": 1, "other": 1}, [{"made_up": 1}, {"other": 1}])
    f = f_contrast_data(
        "", either, fit_first_level(plan, task.preprocessed), task.preprocessed.anatomy, config.null_maps
    )
    return {
        "an F contrast": cluster_test(f, config.inference).p_value <= 0.05,
        "the maps over time": min(each.p_value for each in windows) <= 0.05,
    }


def other_nulls(pool, arguments):
    results = run_all(pool, other_null_case, list(product(DATASETS, range(arguments.designs))))
    rows = [
        [test, *(sum(where(own, each)) for each in DATASETS), f"{sum(own.values())} of {len(own)}"]
        for test, own in results.items()
    ]
    print_table(["Designs with a mark", *(name.split("_")[0] for name in DATASETS), "All"], rows)


def _on_time(task):
    plans = [
        replace(
            run,
            stimuli={
                name: replace(each, onsets=each.onsets - HAXBY_DELAY) for name, each in run.stimuli.items()
            },
        )
        for run in task.plan.runs
    ]
    plan = replace(task.plan, runs=plans)
    return replace(task, plan=plan, runs=fit_first_level(plan, task.preprocessed))


def replication_case(dataset):
    """Sums over the runs. A voxel is strong where the other runs' z, brought to one run's length, passes 4 or 5."""
    task = real_task(dataset, ignore=["t1w"], **{"execution.nprocs": 1})
    task, sums = _on_time(task) if dataset == "haxby_1slice" else task, defaultdict(float)
    for run in range(len(task.runs)):
        others = [each for each in range(len(task.runs)) if each != run]
        contrast, judge = task.contrast([run]), task.contrast(others).estimate
        results = {f"`{name}`": fit(task, name, contrast) for name in OURS}
        found = {name: (each.maps[0].values, each.decision.labels) for name, each in results.items()}
        for fwhm in FWHMS_MM:
            analysis = smoothed_analysis(contrast, fwhm)
            found[f"{fwhm} mm, cluster FWE"] = analysis.effect, analysis.labels["cluster FWE"]
        z = z_map(judge)
        strong = np.sign(z) * (np.abs(z) / len(others) ** 0.5 > np.array([[4], [5]]))
        for method, (effect, labels) in found.items():
            squares, marks = (effect - judge.effect) ** 2, np.count_nonzero(labels)
            errors = squares.mean(), np.mean(squares / judge.variance)
            sums[method] += np.array([*errors, *(strong @ effect), marks, np.sum(labels * z > 1.645)]) / len(
                task.runs
            )
    return dict(sums)


def replication(pool, _):
    datasets, rows = ("decnef_perception", "haxby_1slice"), []
    for dataset, sums in zip(datasets, pool.map(replication_case, datasets), strict=True):
        best = np.min([sums[f"{fwhm} mm, cluster FWE"][:2] for fwhm in FWHMS_MM], axis=0)
        for method, own in sums.items():
            errors, kept = np.sqrt(own[:2] / best), zip(own[2:4], sums["0 mm, cluster FWE"][2:4], strict=True)
            cells = [*(f"{each:.3f}" for each in errors), *(f"{a / b:.0%}" if b else "n/a" for a, b in kept)]
            rows.append([dataset.split("_")[0], method, *cells, f"{own[4]:,.0f}", f"{own[5] / own[4]:.0%}"])
    header = [
        "Error, in percent signal",
        "In standard errors",
        "Effect kept, z > 4",
        "z > 5",
        "Marks",
        "That recur",
    ]
    print_table(["Data", "Method", *header], rows)


def model_case(names, case):
    """The models of several maps need two runs, which decnef_perception alone has."""
    dataset, scene, number = case
    rng = np.random.default_rng([3, DATASETS.index(dataset), scene == "null", number])
    whole, found = made_up.preprocessed(dataset), {}
    settings = whole.config.sampler.model_copy(update=SHORT_CHAINS)
    task = made_up.slab(replace(whole, config=whole.config.model_copy(update={"sampler": settings})), SLAB)
    task = made_up.with_made_up_condition(task, KINDS[number % 2], range(len(whole.runs)), rng)
    task, truth = made_up.with_patches(task, SCENES[scene], rng, [0]) if scene in SCENES else (task, None)
    contrast, level = task.contrast([0]), task.config.decision.error_rate
    for chosen in (choose_model(name, task.config) for name in names):
        if chosen.joins_maps and len(task.runs) == 1:
            continue
        merges_runs = chosen.merges_maps and not chosen.needs.two_resolutions
        target = task.contrast() if merges_runs else contrast
        # Under `cluster`, a model can mark nothing unless the test passes, so it need not be fitted.
        if (
            rule_of(chosen, task.config.decision) == "cluster"
            and cluster_test(target, task.config.inference).p_value > level
        ):
            labels = np.zeros(contrast.estimate.lattice.size)
        else:
            labels = labels_of(task, chosen.name, target)
        found[f"`{chosen.name}`"] = labels.any() if truth is None else score(labels, truth)
    if truth is not None:
        labels = smoothed_analysis(contrast, 4).labels
        found |= {f"4 mm, {rule}": score(labels[rule], truth) for rule in THRESHOLDS[1:]}
    return found


def models(pool, arguments):
    counts = {"standard": 2, "null": 10}
    cases = [
        (dataset, scene, number)
        for dataset in DATASETS
        for scene in counts
        for number in range(counts[scene])
    ]
    rows = []
    for method, own in run_all(pool, partial(model_case, arguments.models), cases).items():
        scores, alarms = where(own, None, "standard"), where(own, None, "null")
        counted = f"{sum(alarms)} of {len(alarms)}" if alarms else ""
        rows.append(
            [method, 1 + (len(scores) == counts["standard"]), dice(scores), false_share(scores), counted]
        )
    rows.sort(key=lambda row: (row[1], -float(row[2])))
    print_table(["Model", "Runs", "Dice", "False share", "Null designs with a mark"], rows)


TESTS = {test.__name__: test for test in (patches, null, other_nulls, replication, ruled_out, models)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "tests", nargs="*", choices=[[], *TESTS], default=[], metavar="TEST", help="default: all"
    )
    parser.add_argument("--scenes", type=int, default=6, help="standard ones, for each dataset")
    parser.add_argument("--designs", type=int, default=38, help="of each kind, for each dataset")
    parser.add_argument("--models", nargs="+", default=list(installed().models))
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in arguments.tests or TESTS:
            TESTS[name](pool, arguments)


if __name__ == "__main__":
    main()
