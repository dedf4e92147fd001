"""Builds the Dockerfile with buildah, on a base made by mmdebstrap, and runs real data in it."""

import json
import os
import re
import ssl
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.tools import ROOT, need, run

pytestmark = pytest.mark.system
# In namespaces of its own: no network, and every file of the image read-only.
_CONFINE = """
mount --bind "$1" "$1" && mount -o remount,bind,ro "$1"
mount --rbind /dev "$1/dev" && mount -t tmpfs tmpfs "$1/dev/shm" && mount --rbind /proc "$1/proc"
mount --bind -o ro "$2" "$1/mnt" && mount --bind "$3" "$1/srv"
root=$1; shift 3
exec chroot --userspec=1234:1234 "$root" /usr/bin/env --ignore-environment "$@"
"""


@contextmanager
def built_image(folder, levels="x86-64-v2", models="sparse"):
    """The image's unpacked root and its configuration. Where overlays cannot be mounted, set STORAGE_DRIVER=vfs."""
    driver = os.environ.get("STORAGE_DRIVER", "overlay")
    buildah = ["buildah", "--root", folder / "store", "--runroot", folder / "run", "--storage-driver", driver]
    try:
        yield _build(buildah, folder, levels, models)
    finally:  # it takes several gigabytes
        run(*buildah, "rm", "--all")
        run(*buildah, "rmi", "--all", "--force")
        (folder / "base.tar").unlink(missing_ok=True)


def _build(buildah, folder, levels, models):
    # As in Debian's own slim image.
    dpkg_options = ["--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/doc/*"]
    run("mmdebstrap", "--quiet", "--variant=minbase", *dpkg_options, "bookworm", folder / "base.tar")
    base = run(*buildah, "from", "scratch").stdout.strip()
    run(*buildah, "add", "--quiet", base, folder / "base.tar", "/")
    run(*buildah, "commit", "--quiet", "--rm", base, "localhost/base")
    bundle = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
    arguments = [
        f"--build-arg={each}"
        for each in (
            "BASE=localhost/base",
            "PIP_CERT=/ca.crt",
            "TEMPLATES=",
            f"LEVELS={levels}",
            f"MODELS={models}",
        )
    ]
    run(
        *buildah,
        "bud",
        "--isolation",
        "chroot",
        "--pull-never",
        "-v",
        f"{bundle}:/ca.crt:ro",
        *arguments,
        "-t",
        "localhost/bayesbold",
        ROOT,
    )
    container = run(*buildah, "from", "--pull-never", "localhost/bayesbold").stdout.strip()
    config = json.loads(run(*buildah, "inspect", "--type", "image", "localhost/bayesbold").stdout)["OCIv1"][
        "config"
    ]
    return run(*buildah, "mount", container).stdout.strip(), config


def confined(root, data, out, *command):
    out.mkdir(exist_ok=True)
    out.chmod(0o777)
    return run("unshare", "--mount", "--net", "sh", "-ec", _CONFINE, "sh", root, data, out, *command)


def megabytes(path):
    return int(run("du", "--summarize", "--block-size=1000000", path).stdout.split()[0])


def assert_slim(root):
    """The venv is pinned, and takes 1,052 MB. Debian's part, of 220 MB, changes with Debian's own updates."""
    venv = root / "opt/bayesbold"
    assert megabytes(venv) < 1100
    assert megabytes(root) - megabytes(venv) < 260
    left_from_the_build = ["source", "usr/bin/strip", "root/.cache", "var/lib/apt/lists/*Packages*"]
    left_from_the_build += ["opt/bayesbold/lib/*/site-packages/scipy/*/tests", "opt/**/*.pyx"]
    assert [path for pattern in left_from_the_build for path in root.glob(pattern)] == []


def test_the_dockerfile_passes_hadolint():
    need("hadolint")
    assert run("hadolint", ROOT / "Dockerfile").stdout == ""


def test_the_image_runs_real_data_as_any_user_read_only_and_offline(real_data, tmp_path):
    need("buildah", "mmdebstrap", "unshare", root=True)
    with built_image(tmp_path) as (root, config):
        assert config["User"] != "root"
        inside = (root, real_data / "fsl_av", tmp_path / "out")
        result = confined(
            *inside,
            *config["Env"],
            "NUMBA_CACHE_DIR=/srv/.cache",
            *config["Entrypoint"],
            "/mnt",
            "/srv",
            "participant",
            "--space",
            "MNI152NLin2009cAsym",
        )
        assert "the bundled MNI152NLin2009aSym is used" in result.stderr
        sidecar = next(
            tmp_path.glob(
                "out/sub-01/func/*space-MNI152NLin2009aSym_contrast-visual_stat-z_desc-sparse*.json"
            )
        )
        assert json.loads(sidecar.read_text())["Converged"]
        assert (tmp_path / "out/sub-01.html").stat().st_uid == 1234
        assert "git-annex version" in confined(*inside, *config["Env"], "git", "annex", "version").stdout
        shipped, used = (
            sorted(path.name for path in folder.rglob("*.nbc"))
            for folder in (Path(root, "opt/bayesbold/kernels"), tmp_path / "out/.cache")
        )
        assert used == shipped != []  # nothing was compiled
        assert_slim(Path(root))

        script = "".join(
            re.findall(
                r"^%(?:environment|runscript)\n((?: .*\n)+)", (ROOT / "singularity.def").read_text(), re.M
            )
        )
        listed = confined(
            *inside,
            "PYTHONPATH=/mnt",
            "PYTHONHOME=/none",
            "/bin/sh",
            "-c",
            script,
            "runscript",
            "--list-models",
        )
        assert len(listed.stdout.splitlines()) == 21
