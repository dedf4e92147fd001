"""Known patches in real noise: on time, late, and uneven from trial to trial."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from bayesbold.decisions.ruled_out import excludes
from bayesbold.demo.smoothing import FWHMS_MM
from bayesbold.domain.clusters import connected_pieces
from bayesbold.refinement.refine import unrefined
from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS, SCENES
from benchmarks.scoreboard.common import (
    SHORT_NAMES,
    dice,
    false_share,
    fit,
    labels_of,
    peers,
    run_all,
    score,
    where,
)
from benchmarks.scoreboard.reliability import covered
from benchmarks.timing import print_table

TIMING_SCENES = ("uneven", "late", "one side late")
"""They have the standard scenes' patches, so that each can be set beside its twin on time."""
SHAPE_SCENES = ("fading", "edges")
PLAIN = "`sparse` on the plain fit"


def patch_scene(dataset, scene, number, **more):
    scene_number = 0 if scene in TIMING_SCENES else list(SCENES).index(scene)
    rng = np.random.default_rng([1, DATASETS.index(dataset), scene_number, number])
    kind = "blocks" if scene in SHAPE_SCENES else KINDS[number % 2]
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), kind, [0], rng)
    return made_up.with_patches(task, SCENES[scene], rng, **more)


def ruled_out_counts(contrast, effect):
    """For two sizes of effect: the relevant voxels that are ruled out, all of those, and likewise the quiet ones."""
    counts = []
    for size in (1.0, np.median(np.abs(effect[effect != 0]))):
        is_ruled_out = excludes(contrast, size)
        for kind in (np.abs(effect) >= size, effect == 0):
            counts += [int(is_ruled_out[kind].sum()), int(kind.sum())]
    return counts


def ruled_out_cells(counts):
    sums = np.sum(counts, axis=0).reshape(4, 2)
    return [f"{part / max(whole, 1):.1%}" for part, whole in sums]


RULED_OUT_HEADER = ["1%: relevant", "1%: quiet", "Median size: relevant", "Median size: quiet"]


def latency_errors(contrast, labels, truth):
    """For each true cluster: its latency's error in seconds, and whether the interval covers the truth."""
    errors = []
    for voxels in connected_pieces(contrast.estimate.lattice, labels > 0):
        true_latencies = np.unique(truth.latency[voxels])
        if len(voxels) >= 10 and np.mean(truth.effect[voxels] > 0) > 0.5 and len(true_latencies) == 1:
            found = contrast.origin.timing.of_area(voxels)
            is_covered = found.low <= true_latencies[0].round(1) <= found.high
            errors.append((round(float(found.seconds - true_latencies[0]), 2), bool(is_covered)))
    return errors


def shape_counts(result):
    """The significant voxels, by their cluster's shape."""
    clusters = next(table.columns for table in result.tables if table.name == "clusters")
    counts = Counter()
    for shape, voxels in zip(clusters.get("shape", []), clusters["voxels"], strict=False):
        counts[shape] += voxels
    return counts


def print_shapes(results):
    kernels = [method for method in results if isinstance(method, str) and "mm" in method]
    rows = []
    for scene in ("standard", *SHAPE_SCENES):
        named = sum(where(results["shapes", ""], None, scene), Counter())
        kernel = max(
            dice(scores) if (scores := where(results[method], None, scene)) else "" for method in kernels
        )
        part, whole = np.sum(where(results["responding", ""], None, scene), axis=0)
        rows.append(
            [
                scene,
                *(dice(where(results["`sparse`"], dataset, scene)) for dataset in DATASETS),
                dice_and_false(where(results["`sparse`"], None, scene)),
                kernel,
                f"{part / whole:.1%}",
                ", ".join(f"{shape} {count / named.total():.0%}" for shape, count in named.most_common(3)),
            ]
        )
    print_table(["Dice", *SHORT_NAMES, "Mean", "Best kernel", "Ruled out", "Named"], rows)


def patch_case(with_peers, case):
    _, scene, _ = case
    task, truth = patch_scene(*case)
    contrast = task.contrast()
    result = fit(task, "sparse", contrast)
    found = {
        "`sparse`": result.decision.labels,
        PLAIN: labels_of(task, "sparse", unrefined(contrast)),
    }
    if scene in SHAPE_SCENES or (with_peers and scene != "one side late"):
        found |= peers(contrast)
    is_left = made_up.is_left(contrast.estimate.lattice)
    results = {method: score(labels, truth.effect) for method, labels in found.items()}
    for method in ("`sparse`", PLAIN):
        sides = [score(found[method][side], truth.effect[side]) for side in (is_left, ~is_left)]
        # A side with hardly a patch has no Dice to speak of.
        sizes = [np.count_nonzero(truth.effect[side]) for side in (is_left, ~is_left)]
        results["sides", method] = [
            own[0] if size >= 20 else np.nan for own, size in zip(sides, sizes, strict=True)
        ]
    results["covered", ""] = covered(result, truth.effect)
    results["ruled out", ""] = ruled_out_counts(contrast, truth.effect)
    results["responding", ""] = (
        int(excludes(contrast, 1.0)[truth.effect != 0].sum()),
        np.count_nonzero(truth.effect),
    )
    results["shapes", ""] = shape_counts(result)
    results["latency", ""] = latency_errors(contrast, found["`sparse`"], truth)
    results["warnings", ""] = [notice.code for notice in contrast.notices if notice.severity == "warning"]
    return results


def patches(pool, arguments):
    counts = (
        dict.fromkeys(SCENES, 2)
        | dict.fromkeys(TIMING_SCENES + SHAPE_SCENES, 4)
        | {"standard": arguments.scenes}
    )
    cases = [
        (dataset, scene, number)
        for dataset in DATASETS
        for scene in SCENES
        for number in range(counts[scene])
    ]
    results = run_all(pool, partial(patch_case, not arguments.no_peers), cases)
    others = [scene for scene in SCENES if scene not in ("standard", "one side late", *SHAPE_SCENES)]
    rows = [
        [
            method,
            *(dice(where(own, dataset, "standard")) for dataset in (*DATASETS, None)),
            false_share(where(own, None, "standard")),
            *(dice_and_false(where(own, None, scene)) for scene in others),
        ]
        for method, own in results.items()
        if isinstance(method, str) and where(own, None, "standard")
    ]
    print_table(["Dice", *SHORT_NAMES, "Mean", "False", *map(str.capitalize, others)], rows)
    if not arguments.no_peers:
        draw(rows)
    print_timing(results, counts["late"])
    print_shapes(results)
    # The truth of another shape is its peak, which is not the unit of our effect.
    steady = [scene for scene in SCENES if scene not in SHAPE_SCENES]
    coverage = [np.sum(where(results["covered", ""], None, scene), axis=0) for scene in steady]
    coverage.append(np.sum(coverage, axis=0))
    print_table(
        ["", *map(str.capitalize, steady), "All"],
        [["Intervals that cover", *(f"{holding / significant:.0%}" for holding, significant in coverage)]],
    )
    rows = [[scene, *ruled_out_cells(where(results["ruled out", ""], None, scene))] for scene in SCENES]
    print_table(["Ruled out", *RULED_OUT_HEADER], rows)


def dice_and_false(scores):
    return f"{dice(scores)} ({false_share(scores)})" if scores else ""


def print_timing(results, count):
    """The same patches on time and late. The left side is the one that is late alone."""

    def paired(method, scene):
        return [value for number in range(count) for value in where(results[method], None, scene, number)]

    rows = []
    for scene in ("standard", *TIMING_SCENES):
        cells = []
        for method in ("`sparse`", PLAIN):
            left, right = np.nanmean(paired(("sides", method), scene), axis=0)
            cells += [dice(paired(method, scene)), f"{left:.2f}", f"{right:.2f}"]
        errors, is_covered = np.array([pair for pairs in paired(("latency", ""), scene) for pair in pairs]).T
        wrong_clocks = sum("wrong_clock" in codes for codes in paired(("warnings", ""), scene))
        rows.append(
            [scene, *cells, f"{np.median(np.abs(errors)):.1f}", f"{is_covered.mean():.0%}", wrong_clocks]
        )
    header = [
        "Dice",
        "Left",
        "Right",
        "Plain fit",
        "Left",
        "Right",
        "Latency's error, s",
        "Covered",
        "Wrong clock",
    ]
    print_table(["Scene", *header], rows)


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
    figure.savefig(Path(__file__).parents[2] / "docs/scoreboard.png", metadata={"Software": None})
