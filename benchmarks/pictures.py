"""Retakes the pictures of the manual's examples, with Chromium: python -m benchmarks.pictures"""

import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks.real_data import DATA
from tests.report.test_page import BROWSER_FLAGS
from tests.support.manual import follow
from tests.support.tools import ROOT, run

WIDTH = 1132
# By picture: the page whose example makes the report, that report, and the first and last element to show.
REPORTS = {
    "report": ("tutorial", "out/sub-01.html", "h1", "#result-0 .clusters"),
    "surface": ("surfaces", "surface/sub-01.html", "#result-0", "#result-0 .clusters"),
    "surgery": ("surgery", "patient/sub-01.html", "#result-0", "#result-0 .clusters"),
    "group": ("group", "group/report.html", "#result-0", "#result-0 .clusters"),
}


def take(page, report, first, last, path):
    page.goto(report.as_uri())
    top, bottom = (page.locator(selector).first.bounding_box() for selector in (first, last))
    clip = {
        "x": 0,
        "y": top["y"] - 8,
        "width": WIDTH,
        "height": bottom["y"] + bottom["height"] - top["y"] + 16,
    }
    page.screenshot(path=path, full_page=True, clip=clip)
    # A palette keeps the repository small.
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        path, optimize=True
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        folder = Path(scratch)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=BROWSER_FLAGS)
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        for name, (example, report, first, last) in REPORTS.items():
            follow(example, folder, DATA)
            take(page, folder / report, first, last, ROOT / f"docs/{name}.png")
        follow("api", folder, DATA)
        shutil.copy(folder / "first_level.png", ROOT / "docs")
        run(Path(sys.executable).with_name("bayesbold"), "--demo", folder / "demo")
        shutil.copy(folder / "demo/figures/left.png", ROOT / "docs/demo.png")
