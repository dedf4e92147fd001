"""Judges maps on the cortical surface: python -m benchmarks.surfaces [STUDY ...]

patches  Known patches in real noise, beside surface kernels; and whether probabilities come true.
null     Fictitious designs: how many get any significant vertex.
motor    The real motor runs: the order of the areas, and how well one run predicts the other.
sulcus   A patch on one bank of the central sulcus, analysed on the surface and in the volume.
speed    91,282 grayordinates beside nilearn.
native   Time and memory on 300,000 vertices.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

from bayesbold.resources import reuse_freed_memory
from benchmarks.surfaces.known_truth import null, patches
from benchmarks.surfaces.motor import motor
from benchmarks.surfaces.speed import native, speed
from benchmarks.surfaces.sulcus import sulcus

STUDIES = {study.__name__: study for study in (patches, null, motor, sulcus, speed, native)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", choices=[[], *STUDIES], default=[], metavar="STUDY")
    parser.add_argument("--folder", type=Path, help="where the runs for `speed` and `native` are kept")
    arguments = parser.parse_args()
    reuse_freed_memory()
    for name in arguments.studies or STUDIES:
        with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
            STUDIES[name](pool, arguments)
