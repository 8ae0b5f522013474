"""The report, driven in a real browser."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import sensors

from procti_jax.filler.outputs.report.packing import pack_column

pytestmark = pytest.mark.usefixtures("one_fold")
NAME, SITE, WORD = '"><img src=x onerror=alert(1)> $\\frac$', "</script><b>south</b>", "<script>alert(2)</script>"


@pytest.fixture
def page():
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser_path:
        pytest.skip("needs Chromium or Chrome on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
        page, faults = playwright.chromium.launch(executable_path=browser_path, args=quiet).new_page(offline=True), []
        page.on("request", lambda request: request.url.startswith("file:") or faults.append(request.url))
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda fault: faults.append(str(fault)))
        yield page
        assert faults == []


def point_at(page, share):
    page.locator("#plot").scroll_into_view_if_needed()
    box = page.locator("#plot .u-over").bounding_box()
    page.mouse.move(box["x"] + share * box["width"], box["y"] + 40)
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return page.inner_text("#reading")


def test_choosing_zooming_hovering_and_stepping_through_gaps(page, procti, tmp_path):
    from playwright.sync_api import expect

    _, gappy = sensors()
    south = sensors(seed=1)[0].assign(site=SITE)
    south.iloc[100:131, :3] = np.nan
    frame = pd.concat([gappy.assign(site="north"), south]).rename(columns={"count": NAME}).astype(object)
    frame.iloc[3, 0] = WORD
    frame.iloc[0, 1] = 50_000
    frame.to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv", "--report", "report.html", "--intervals", "lines.csv")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#gap")).to_contain_text("from the least certain")
    assert page.locator("#columns tbody th").all_inner_texts() == ["temperature", "pressure", NAME]
    assert sorted(page.locator("#series option").all_inner_texts()) == [SITE, "north"]
    assert WORD in page.inner_text("#notices") and page.locator("img, b").count() == 0

    page.select_option("#column", label="pressure")
    page.select_option("#series", label="north")
    expect(page.locator("#drew-on")).to_contain_text("drew on temperature at north, ")
    assert point_at(page, 0.0005) == "2021-01-13 00:00: 50000.0, observed; suspect reading (spike)"
    page.mouse.down()
    point_at(page, 0.1)
    page.mouse.up()
    assert point_at(page, 0.99).startswith("2021-01-14 0")
    page.click("#later")
    assert point_at(page, 0.5).startswith("2021-01-14 0")

    page.select_option("#column", label="temperature")
    expect(page.locator("#drew-on")).to_contain_text("pressure")
    assert point_at(page, 0.5).startswith("2021-01-14 0")
    page.select_option("#column", label="pressure")
    expect(page.locator("#suspect")).to_be_enabled()
    page.click("#suspect")
    expect(page.locator("#reading")).to_contain_text("50000.0, observed; suspect reading (spike)")
    page.locator("#plot").press("ArrowRight")
    expect(page.locator("#reading")).to_contain_text("2021-01-13 01:00")
    for number in (1, 2):
        page.click("#next")
        expect(page.locator("#gap")).to_contain_text(re.compile(rf"Gap {number} of \d+ at north"))

    page.select_option("#series", label=SITE)
    page.click("#next")
    expect(page.locator("#gap")).to_contain_text(f"Gap 1 of 1 at {SITE}: 31 rows from 2021-01-17 04:00")
    line = pd.read_csv("lines.csv").set_index(["site", "time", "column"]).loc[SITE, "2021-01-17 19:00:00", "pressure"]
    assert point_at(
        page, 0.5
    ) == "2021-01-17 19:00: {value:.1f}, filled; 90% interval {lower:.1f} to {upper:.1f}".format(**line)

    page.set_viewport_size({"width": 360, "height": 700})
    expect(page.locator("#plot .uplot")).to_have_css("width", "328px")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_page_with_no_times_and_with_cells_that_stay_empty(page, procti, tmp_path):
    from playwright.sync_api import expect

    frame = sensors()[0][["temperature"]].assign(wind_dir=np.arange(300) * 7 % 360, note="x")
    frame.iloc[[51, 52, 103], 1] = frame.iloc[200:220, 0] = np.nan
    frame.to_csv("in.csv", index=False)
    procti("impute", "in.csv", "-o", "out.csv", "--report", "report.html", "--max-gap", "5")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("body")).to_contain_text("3 cells were filled and 20 left empty")
    assert "note (text)" in page.inner_text("#left-out") and "--max-gap" in page.inner_text("#notices")
    expect(page.locator("#gap")).to_contain_text("2 gaps")
    assert re.fullmatch(r"row 51: \d+, filled; 90% interval \d+ clockwise to \d+", point_at(page, 51 / 299))
    page.select_option("#column", label="temperature")
    expect(page.locator("#gap")).to_contain_text("No gap")
    assert point_at(page, 210 / 299) == "row 210: left empty"
    box = page.locator("#plot .u-over").bounding_box()
    for event, share in (("pointerdown", 150 / 299), ("pointerup", 0.6)):
        place = {"clientX": box["x"] + share * box["width"], "clientY": box["y"] + 9}
        page.locator("#plot .u-over").dispatch_event(event, {"pointerType": "touch", **place})
    assert point_at(page, 0.01).startswith("row 150")


def opened(page, procti, table, *flags):
    table.to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv", "--report", "report.html", "--intervals", "lines.csv", *flags)
    page.goto(Path("report.html").resolve().as_uri())
    page.wait_for_selector("#plot .u-over")
    return pd.read_csv("lines.csv")


def test_both_buttons_go_to_their_cell_and_one_huge_reading_rounds_no_other(page, procti):
    from playwright.sync_api import expect

    truth, gappy = sensors(missing=0.3)
    gappy["count"], south = gappy["count"].mask(np.arange(300) % 3 > 0), truth.copy()
    south.iloc[200, 0], south.iloc[50:52, 0] = 1_234_567, np.nan
    lines = opened(
        page,
        procti,
        pd.concat({"north": gappy, "south": south}, names=["site"]),
        "--outliers=replace",
        "--fill=all",
        "--estimate=mean",
    )
    assert "keep the sum instead" in page.inner_text("#verdict")
    page.click("#suspect")
    expect(page.locator("#reading")).to_contain_text("suspect reading (spike), which was 1234567")
    assert [page.locator(f"#{one} option:checked").inner_text() for one in ("series", "column")] == [
        "south",
        "temperature",
    ]
    lines = opened(page, procti, south)
    page.click("#next")
    expect(page.locator("#reading")).to_have_text(
        "2021-01-15 02:00: {value:.2f}, filled; 90% interval {lower:.2f} to {upper:.2f}".format(**lines.iloc[0])
    )
    page.select_option("#column", label="pressure")
    expect(page.locator("#gap")).to_contain_text("No gap")
    assert page.inner_text("#drew-on") == ""


def test_the_axis_keeps_summer_time_and_a_visit_its_number(page, procti):
    labels = "window.labels = []; const draw = CanvasRenderingContext2D.prototype.fillText; CanvasRenderingContext2D"
    page.add_init_script(labels + ".prototype.fillText = function (...all) { labels.push(all); draw.apply(this, all) }")
    times = pd.date_range("2024-10-20", periods=300, freq="h", tz="Europe/Berlin", name="time")
    opened(page, procti, sensors()[1].set_axis(times))
    for button in ["in"] * 3 + ["earlier"] * 2:
        page.evaluate("labels.length = 0")
        page.click(f"#{button}")
    point_at(page, 0.5)
    label, left, _ = next(one for one in page.evaluate("labels")[3:] if re.fullmatch(r"\d\d:00", str(one[0])))
    page.mouse.move(
        page.locator("#plot canvas").bounding_box()["x"] + left, page.locator("#plot").bounding_box()["y"] + 60
    )
    assert re.match(rf"2024-10-2[0-6] {label}", page.inner_text("#reading"))
    opened(page, procti, sensors()[1].set_axis(pd.RangeIndex(3, 303, name="visit")), "--time=visit")
    assert point_at(page, 0.0005).startswith("visit 3: ")


def test_taps_and_a_slide_read_a_point(page, procti):
    opened(page, procti, sensors()[1].reset_index(drop=True), "--exclude=column1")
    over = page.locator("#plot .u-over")
    over.scroll_into_view_if_needed()
    box = over.bounding_box()

    def touch(event, share):
        place = {"clientX": box["x"] + share * box["width"], "clientY": box["y"] + 9}
        over.dispatch_event(event, {"pointerType": "touch", **place})
        return page.inner_text("#reading").partition(":")[0]

    touch("pointerdown", 100 / 299)
    assert touch("pointerup", 200 / 299) == "row 200"
    for event in ("pointerdown", "pointerup", "dblclick"):
        touch(event, 0.5)
    assert touch("pointerdown", 0.1) == "row 110"


def test_a_million_noisy_cells_of_which_most_are_filled_pack_into_ten_megabytes():
    generator = np.random.default_rng(0)
    centre, known = generator.random(100_000), generator.random(100_000) < 0.2
    values = np.array([centre, centre - generator.random(100_000), centre + generator.random(100_000)])
    assert 10 * len(str(pack_column(values, known, 15))) < 9.8e6
