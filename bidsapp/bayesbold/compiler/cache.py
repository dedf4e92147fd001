"""Where compiled kernels are kept, and the ones that an image ships."""

import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numba
from llvmlite import binding

SHIPPED = "BAYESBOLD_KERNELS"
"""Names a folder that holds a cache for each of some `LEVELS`."""
SHARED_PACKAGES = (Path(__file__).parent, Path(__file__).parents[1] / "sampler")
"""Their source goes into every kernel."""
LEVELS = {
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}
"""The features that each level of the x86-64 psABI adds to the one before, by LLVM's names."""


def runnable_levels(features: Mapping[str, bool] | None = None) -> list[str]:
    """Of this CPU, or of one with these features, from the lowest up."""
    features, levels = binding.get_host_cpu_features() if features is None else features, []
    for level, needed in LEVELS.items():
        if not all(features.get(each) for each in needed.split()):
            break
        levels.append(level)
    return levels


@functools.cache
def cache_folder(package: Path) -> Path | None:
    """For the kernels of that package; None if nothing is writable.

    numba notices a change to a kernel's own file only, so the name follows the package's source and the sampler's.
    """
    if (root := _cache_root()) is None:
        return None
    name = f"{_fingerprint(*SHARED_PACKAGES)}-{_fingerprint(package)}"
    if (shipped := _shipped()) is None:
        return root / name
    if not (folder := root / f"{name}-{shipped.name}").exists():
        # Renaming keeps another job from seeing half a copy. Whatever fails here costs only a compilation.
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=root) as scratch:
            Path(shutil.copytree(shipped / "bayesbold" / name, Path(scratch, name))).rename(folder)
    return folder


def choose_cpu() -> None:
    """Compile for the level of the shipped kernels, if there are any."""
    if _cache_root() is not None:
        _shipped()


def compiled_marker(package: Path, model: str) -> Path | None:
    """A file that says that a model's kernels are in the cache, for this CPU and this numba."""
    folder = cache_folder(package)
    return (
        folder
        and folder / f"{model}-{numba.config.CPU_NAME or binding.get_host_cpu_name()}-{numba.__version__}"
    )


@functools.cache
def _shipped() -> Path | None:
    """The cache of the highest level that this CPU can run. All kernels are then compiled for that level."""
    if not (folder := os.environ.get(SHIPPED)) or numba.config.CPU_NAME is not None:
        return None
    if not (levels := [level for level in runnable_levels() if Path(folder, level).is_dir()]):
        return None
    numba.config.CPU_NAME, numba.config.CPU_FEATURES = levels[-1], ""
    return Path(folder, levels[-1])


@functools.cache
def _fingerprint(*packages: Path) -> str:
    digest = hashlib.sha256()
    for source in sorted(path for package in packages for path in package.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


@functools.cache
def _cache_root() -> Path | None:
    """The first writable place; containers and cluster jobs often have no home."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if base and not base.startswith("~") and _is_writable(Path(base, "bayesbold")):
            return Path(base, "bayesbold")
    if not hasattr(os, "getuid"):
        return None
    # Cached kernels are code, so a folder under the shared temporary one must be ours alone.
    try:
        private = Path(tempfile.gettempdir(), f"bayesbold-{os.getuid()}")
    except FileNotFoundError:
        return None
    if _is_writable(private) and private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o22:
        return private
    return None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
