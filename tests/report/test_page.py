"""The report, in headless Chromium."""

import base64
import io
import re
import shutil

import numpy as np
import pytest
from nibabel.affines import apply_affine
from PIL import Image
from playwright.sync_api import sync_playwright

from bayesbold.dataset.events import Stimulus
from bayesbold.preprocess.rigid import rigid_matrix
from tests.support.datasets import BLOCKS, GRID, Study, events_text, save, standard_bold, truth
from tests.support.tools import need

MARKUP = '</script><img src=x onerror="window.hacked=1">$\\x$'
AFFINE = (
    rigid_matrix(np.array([0, 10.0, -20, 0.3, 0, 0]), np.zeros(3)) @ np.diag([-1.0, 1, 1, 1]) @ GRID.affine
)
DEAD = np.zeros(GRID.shape, bool)
DEAD[3:15, 14:18, 5:9] = True
BROWSER_FLAGS = [
    "--enable-unsafe-swiftshader",
    "--disable-background-networking",
    "--disable-component-update",
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Oblique, stored from right to left, with a lesion, dead voxels, an empty contrast and markup in a name."""
    study, affine = Study(tmp_path_factory.mktemp("report")), AFFINE
    nothing = Stimulus(np.arange(5, 150, 17.0), np.full(9, 2.0), np.ones(9))
    study.add(
        bold=np.where(DEAD[..., None], 900, standard_bold()[::-1]),
        events=events_text({**BLOCKS, MARKUP: nothing}),
        affine=affine,
    )
    lesion = save(study.folder / "lesion.nii", np.roll(truth()[::-1] > 1.5, 5, axis=1), affine)
    study.analyse(
        "--model",
        "spatial",
        "voxelwise",
        "--set",
        "design.hrf_derivative=true",
        "--lesion-mask",
        lesion,
        quick=["--skip-bids-validation"],
    )
    return study


@pytest.fixture(scope="module")
def page(study):
    need("chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=BROWSER_FLAGS
        ).new_page()
        page.set_default_timeout(60_000)
        page.complaints = []
        page.on("console", lambda message: message.type == "error" and page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on(
            "request",
            lambda each: (
                each.url.startswith(("data:", "blob:"))
                or each.is_navigation_request()
                or page.complaints.append(each.url)
            ),
        )
        page.goto((study.out / "sub-01.html").as_uri())
        yield ready(page)


def ready(page):
    page.wait_for_selector("#viewer[data-ready=yes]")
    return page


def show(page, contrast, model):
    page.select_option("#contrast", label=f"{contrast} (task-hands)")
    ready(page).select_option("#model", label=model)
    return ready(page)


def pixels(png):
    return np.array(Image.open(io.BytesIO(png)).convert("RGB")) / 255


def is_warm(picture):
    return (picture[..., 0] > 0.6) & (picture[..., 2] < picture[..., 0] - 0.25)


def test_viewer_figure_table_and_map_agree(study, page):
    marked = int((study.map("decision", "voxelwise") != 0).sum())
    assert (
        show(page, "left", "voxelwise").inner_text("#status").startswith(f"{marked} voxels are significant")
    )
    assert (
        sum(
            map(
                int,
                page.locator(
                    "details > .wide tr[data-section='0'][data-model='1'] td:nth-child(4)"
                ).all_text_contents(),
            )
        )
        == marked
    )
    assert page.locator(f"img[alt*='Model voxelwise'][alt*='the {marked} significant voxels']").count()


def test_the_slider_sets_a_threshold(study, page):
    show(page, "left", "spatial")
    painted = []
    for threshold in (1, 5):
        page.fill("#threshold", str(threshold))
        count = (np.abs(study.map("z", "spatial")) > threshold).sum()
        assert page.inner_text("#status").startswith(f"{count:,} voxels have |z| above {threshold}.0")
        painted.append(is_warm(pixels(page.locator("#canvas").screenshot())).sum())
    assert painted[0] > painted[1] > 0


def test_the_page_leads_with_the_calibrated_probability(study, page):
    assert "It is calibrated" in page.locator("#result-0 figcaption").nth(1).inner_text()
    assert "p < 0.008" in page.inner_text("#result-0")
    show(page, "left", "spatial")
    assert page.inner_text("#coloured-by") == "probability"
    page.fill("#probability", "0.8")
    count = (study.map("pactive", "spatial") > 0.8).sum()
    assert page.inner_text("#status") == f"{count:,} voxels respond with a probability over 0.80."
    assert is_warm(pixels(page.locator("#canvas").screenshot())).any()
    assert not show(page, "left", "classical (unsmoothed)").locator("#probability").is_visible()


def test_a_click_on_a_cluster_moves_the_cursor(study, page):
    clusters = study.table("contrast-right_desc-voxelwise_clusters.tsv")
    page.locator("#result-1 summary", has_text="voxelwise").click()
    page.locator("tr[data-section='1'][data-model='1']").nth(1).click()
    place, z = ready(page).inner_text("#cursor").split(" mm: probability of a response > 0.99, z = ")
    assert [float(each) for each in place.split(",")] == pytest.approx(
        [float(clusters[axis][1]) for axis in "xyz"], abs=0.51
    )
    assert float(z) == pytest.approx(float(clusters["peak_z"][1]), abs=0.006)


def test_the_subjects_right_is_on_the_right_and_the_lesion_is_outlined(page):
    source = page.locator("#result-0 .planes:not(.glass) img:not(.hatch)").nth(2).get_attribute("src")
    picture = pixels(base64.b64decode(source.split(",")[1]))
    columns = np.nonzero(is_warm(picture))[1]
    assert np.median(columns) > 0.6 * picture.shape[1]  # the left hand's area is in the right hemisphere
    assert ((picture[..., 1] < 0.3) & (picture[..., [0, 2]].min(axis=2) > 0.9)).any()


def test_the_glass_brain_shows_each_area_in_its_own_hemisphere(page):
    sources = [tile.get_attribute("src") for tile in page.locator("#result-0 .glass img").all()]
    left, right, behind, _ = (is_warm(pixels(base64.b64decode(source.split(",")[1]))) for source in sources)
    assert right.sum() > 1.5 * left.sum() > 0  # the left hand's larger area is on the right
    assert np.median(np.nonzero(behind)[1]) > 0.55 * behind.shape[1]


def test_the_hatch_of_what_is_ruled_out_can_be_switched_off(page):
    hatch = page.locator("#result-0 img.hatch").first
    assert hatch.is_visible()
    assert "safe to remove" in page.locator(".meaning").first.inner_text()
    page.locator(".shows-hatch").first.uncheck()
    assert not hatch.is_visible()
    page.locator(".shows-hatch").last.check()
    assert hatch.is_visible()


def test_a_main_cluster_has_its_response_and_the_contrast_its_latency(page):
    assert page.locator("#result-0 .cluster path.expected").first.is_visible()
    assert page.locator("#result-0 img[alt^='The latency']").first.is_visible()


def test_every_column_has_the_same_decimals_throughout(page):
    tables = page.evaluate(
        """[...document.querySelectorAll("table")].map(
            (table) => [...table.tBodies[0].rows].map((row) => [...row.cells].map((cell) => cell.textContent)))"""
    )
    columns = [column for rows in tables for column in zip(*rows, strict=True)]
    decimals = [
        {len(digits) for cell in column for digits in re.findall(r"\d\.(\d+)", cell)} for column in columns
    ]
    assert sum(map(bool, decimals)) > 20
    assert max(map(len, decimals)) == 1


def test_in_print_nothing_is_wider_than_a4(page):
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 1000})  # 210 mm, less the margins
    overflow = page.evaluate("document.documentElement.scrollWidth - innerWidth")
    page.emulate_media(media="screen")
    page.set_viewport_size({"width": 1280, "height": 720})
    assert overflow <= 0


def test_the_primary_result_is_open_and_the_others_are_folded(page):
    assert page.locator("#result-0 img[alt*='Model spatial']").first.is_visible()
    assert page.locator("#result-0 .cluster path.fitted").first.is_visible()
    assert not page.locator("#result-0 img[alt*='Model voxelwise']").first.is_visible()
    assert "good quality" in page.inner_text(".verdicts")
    assert page.locator(".carpet img").is_visible()


def test_a_warning_leads_to_its_place(page):
    page.locator(".warnings li", has_text="no usable data").locator("button").click()
    assert ready(page).inner_text("#cursor").endswith("no data")
    voxel = apply_affine(
        np.linalg.inv(AFFINE), [float(each) for each in page.inner_text("#cursor").split(" mm")[0].split(",")]
    )
    assert DEAD[tuple(np.rint(voxel).astype(int))]


def test_an_empty_result_says_so_and_markup_stays_text(page):
    first = page.locator(".findings li").last.inner_text()
    assert first.startswith(MARKUP)
    assert "No voxel is significant" in first
    assert page.evaluate("window.hacked") is None


def test_the_page_tells_its_methods_and_its_standing(page):
    assert "SPM's canonical haemodynamic response and its time derivative" in page.inner_text("#methods")
    assert page.inner_text("#methods").count("split R-hat") == 1
    assert "Gössl" in page.inner_text("#methods")
    assert "not a medical device" in page.inner_text("body")


def test_a_narrow_screen_needs_no_sideways_scrolling(page):
    page.set_viewport_size({"width": 390, "height": 800})
    overflow = page.evaluate("document.documentElement.scrollWidth - innerWidth")
    page.set_viewport_size({"width": 1280, "height": 720})
    assert overflow <= 0


def test_there_is_no_console_error_and_no_request(page):
    show(page, "right", "classical (unsmoothed)")
    assert page.complaints == []


def test_the_report_is_rebuilt_from_the_derivatives_alone(study, tmp_path):
    moved = Study(tmp_path)
    shutil.copytree(study.out, moved.out, ignore=shutil.ignore_patterns("*.html"))
    moved.analyse("--reports-only", quick=())
    assert (moved.out / "sub-01.html").read_bytes() == (study.out / "sub-01.html").read_bytes()
