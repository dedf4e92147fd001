"""Kernels that an image ships, and those that another process compiles."""

import re
import sys

import pytest

from bayesbold.compiler.cache import LEVELS, runnable_levels
from tests.support.tools import run


@pytest.mark.parametrize(("lacking", "count"), [(None, 3), ("avx512vl", 2), ("fma", 1), ("sse4.2", 0)])
def test_a_level_needs_every_feature_of_its_own_and_of_those_below(lacking, count):
    features = {name: name != lacking for names in LEVELS.values() for name in names.split()}
    assert runnable_levels(features) == list(LEVELS)[:count]


def test_a_folder_with_no_level_for_this_cpu_falls_back_to_compiling(tmp_path):
    (tmp_path / "kernels/another-cpu").mkdir(parents=True)
    script = "import numba, bayesbold.sampler as s; print(s.draw_uniform(s.new_stream(0)) > 0, numba.config.CPU_NAME)"
    env = {"BAYESBOLD_KERNELS": str(tmp_path / "kernels"), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run(sys.executable, "-c", script, env=env).stdout.split() == ["True", "None"]


def test_the_helper_compiles_all_that_a_real_fit_of_its_model_needs(study, tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run(sys.executable, "-m", "bayesbold.fitting.precompile", "sparse", env=env)
    before = set(tmp_path.rglob("*.nbc"))
    flags = ("--model", "sparse", "--skip-bids-validation", "--no-report")
    run("bayesbold", study.add().raw, study.out, "participant", *flags, env=env)
    assert {path.name.partition(".")[0] for path in set(tmp_path.rglob("*.nbc")) - before} == {
        "diffusion",
        "interpolation",
        "rigid",
    }


def test_a_kernel_shares_no_copy_of_a_kernel_that_it_calls(tmp_path):
    """A shared copy made a first run differ from a later one in the last digit, on AMD's processors with AVX-512."""
    script = """
import bayesbold.sampler as sampler
import numpy as np

ones = np.ones(8, np.float32)
sampler.fill_gamma(sampler.new_stream(0), ones, ones.copy())
print(*sampler.fill_gamma.inspect_llvm().values())
"""
    code = run(sys.executable, "-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stdout
    linkages = re.findall(r"^define (internal|linkonce_odr) .*@_ZN9bayesbold", code, re.M)
    assert set(linkages) == {"internal"}
