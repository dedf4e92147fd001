"""Judges maps beside smoothing, on real data: python -m benchmarks.scoreboard [TEST ...]

patches       Known patches in real noise, on time and late: the Dice, the false share, and what is ruled out.
wrong_events  The same patches under wrong events: how often the fault is named, and what is ruled out.
clocks        Scenes whose events are right: how many get a warning of the clock.
resampled     The same patches in runs that were interpolated to 2 mm.
other_inputs  Patches and fictitious designs in Z maps, and in runs that were smoothed.
held_out      The tuned constants, chosen on three datasets and scored on the fourth.
calibration   How often probabilities come true, in scenes with and without patches.
null          Fictitious designs: how many get any significant voxel.
other_nulls   The same for the plain fit, the maps over time and F contrasts.
replication   Real activation: one run is fitted, and judged by the plain estimates of the others.
gain          The same for the refined fit: its z and its effect, over the plain fit's.
models        Patches and fictitious designs for every model, on slabs.
group_left_out  Real cohorts beside TFCE and cluster mass: 15 subjects are analysed, and the others judge.
group_patches   Known patches in cohorts, beside the same peers; and how often probabilities come true.
group_sizes     How many subjects TFCE needs to find what we find with 15.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from bayesbold.resources import reuse_freed_memory
from benchmarks.real_data import subject_models
from benchmarks.scoreboard.calibration import calibration
from benchmarks.scoreboard.clocks import clocks
from benchmarks.scoreboard.group_left_out import group_left_out
from benchmarks.scoreboard.group_patches import group_patches
from benchmarks.scoreboard.group_sizes import group_sizes
from benchmarks.scoreboard.held_out import held_out
from benchmarks.scoreboard.models import models
from benchmarks.scoreboard.nulls import null, other_nulls
from benchmarks.scoreboard.other_inputs import other_inputs
from benchmarks.scoreboard.patches import patches
from benchmarks.scoreboard.replication import gain, replication
from benchmarks.scoreboard.resampled import resampled
from benchmarks.scoreboard.wrong_events import wrong_events

TESTS = {
    test.__name__: test
    for test in (
        patches,
        wrong_events,
        clocks,
        resampled,
        other_inputs,
        held_out,
        calibration,
        null,
        other_nulls,
        replication,
        gain,
        models,
        group_left_out,
        group_patches,
        group_sizes,
    )
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "tests", nargs="*", choices=[[], *TESTS], default=[], metavar="TEST", help="default: all"
    )
    parser.add_argument("--scenes", type=int, default=6, help="standard ones, for each dataset")
    parser.add_argument("--designs", type=int, default=38, help="of each kind, for each dataset")
    parser.add_argument("--other-designs", type=int, default=50, help="of other_nulls, for each dataset")
    parser.add_argument("--cohorts", type=int, default=12, help="of group_patches, for each kind of noise")
    parser.add_argument("--draws", type=int, default=20, help="of group_left_out, for each contrast")
    parser.add_argument("--models", nargs="+", default=list(subject_models()))
    parser.add_argument("--no-peers", action="store_true", help="leave the kernels out of patches and null")
    arguments = parser.parse_args()
    reuse_freed_memory()
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in arguments.tests or TESTS:
            TESTS[name](pool, arguments)


if __name__ == "__main__":
    main()
