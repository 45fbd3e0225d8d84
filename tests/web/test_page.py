"""The page in Chromium, used as an operator would."""

import csv
import re
import shutil
import time
import tomllib
from pathlib import Path
from urllib.parse import quote

import pytest
import tomlkit
from playwright.sync_api import expect, sync_playwright

from support.bench import merged
from support.commands import PATIENCE, started, wait_for
from support.file_link import configure
from support.peers import require
from support.web import AIR, ODD_NAME, ODD_UNIT, READ_TOKEN, TOKEN, Client, serving, started_instance

pytestmark = pytest.mark.slow

expect.set_options(timeout=1000 * PATIENCE)

DRYERS = ("dryer;=1", "dryer 2")
SPARE = tomllib.loads("""
links.sim = { type = "sim", plant = { gain = 1, lag = 10 } }
loops.spare = { sample_time = 0.1, gains.kp = 1, pv.link = "sim", output = { link = "sim", limits = [0, 1], safe = 0 } }
""")
# Text that reaches past the screen or past a box that clips it, and numbers that are broken over two lines.
CUT_OFF = """() => {
  const found = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), range = new Range();
  while (texts.nextNode()) {
    const text = texts.currentNode, parent = text.parentElement;
    if (!parent.checkVisibility() || parent.closest(".unseen, #js-plotly-tester")) continue;
    range.selectNode(text);
    const { left, right, width } = range.getBoundingClientRect();
    for (let box = parent; box && width; box = box.parentElement) {
      const clips = box.matches("html, .panel, td, button") || getComputedStyle(box).overflowX !== "visible";
      const edges = box.getBoundingClientRect();
      if (clips && (left < edges.left - 1 || right > edges.right + 1)) found.push(text.data);
    }
    for (const number of text.data.matchAll(/\\d[\\d.]*\\d/g)) {
      range.setStart(text, number.index);
      range.setEnd(text, number.index + number[0].length);
      if (range.getClientRects().length > 1) found.push(text.data);
    }
  }
  return document.documentElement.scrollWidth > innerWidth ? ["the page scrolls sideways", ...found] : found;
}"""


@pytest.fixture(scope="module")
def browser():
    require(chromium := shutil.which("chromium") or shutil.which("chromium-browser"), "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """Fails the test if a script fails, opens an alert, or asks for anything from elsewhere."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
        yield page
    assert not faults


def part(page, name):
    return page.locator(f"[data-part={name}]")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def fits_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 844})
    page.wait_for_function("() => [...document.querySelectorAll('.main-svg')].every(svg => svg.clientWidth < 390)")
    assert page.evaluate(CUT_OFF) == []


def test_demo_is_tuned_from_the_page_and_then_follows_a_setpoint(page):
    with started("demo", "--web", env={"LOOPWRIGHT_TOKEN": ""}) as demo:
        url = next(line for line in demo.stdout if "http://" in line).split()[-1]
        page.goto(url)
        expect(part(page, "notice")).to_contain_text("will move the output (plc, holding register 0) between")
        assert "token" not in page.url
        expect(page.locator(".trend .scatterlayer .trace")).to_have_count(4)
        timid = part(page, "gains").inner_text()

        button(page, "Start relay test").click()
        apply = button(page, "Apply new gains")
        expect(page.locator("[data-part=apply]:enabled, [data-part=failure]:not(:empty)")).to_be_visible()
        assert not part(page, "failure").inner_text()
        expect(page.locator("[data-chart=fit]")).to_contain_text("fitted model")
        expect(page.locator("[data-chart=load]")).to_contain_text("present gains")
        new_kp = page.get_by_role("row", name="Gain kp").get_by_role("cell").nth(1)
        usual = new_kp.inner_text()
        page.get_by_role("slider").fill("1.5")
        expect(new_kp).not_to_have_text(usual)
        expect(apply).to_be_enabled()
        shown = float(new_kp.inner_text().split()[0])
        assert shown < float(usual.split()[0])
        apply.click()
        expect(part(page, "working")).to_contain_text("These gains are in use")
        assert Client(url)("GET", "/api/loops/oven", token=None).json["gains"]["kp"] == shown

        expect(part(page, "parameters")).to_contain_text("With a model")
        fits_a_phone(page)
        enter(page, "New setpoint", "170")
        expect(part(page, "setpoint")).to_have_text("170.0 °C")
        expect(part(page, "pv")).to_have_text(re.compile(r"^(169\.[5-9]|170\.[0-5]) °C$"))
        expect(part(page, "events")).to_contain_text("setpoint set to 170 °C")
        button(page, "Roll back").click()
        expect(part(page, "gains")).to_have_text(timid)
        expect(part(page, "parameters")).to_have_text("With no model.")

        demo.terminate()
        assert demo.wait(PATIENCE) == 0
        expect(page.locator("#stale")).to_contain_text("Connection lost")
        expect(part(page, "pv")).to_have_css("text-decoration-line", "line-through")


def test_operator_unlocks_operates_and_resets(page, web):
    page.goto(web.url)
    page.get_by_role("link", name="quick").press("Enter")
    button(page, "Manual").press("Enter")
    page.get_by_label("Your name").fill("Zoë")
    enter(page, "Token", "wrong")
    expect(page.get_by_role("dialog")).to_contain_text("the token is wrong")
    enter(page, "Token", TOKEN)
    expect(part(page, "state")).to_have_text("Manual")
    for typed, cause in (("101", "outside its limits"), ("1,000", "two ways"), ("0x10", "not a number")):
        enter(page, "New output", typed)
        expect(part(page, "message")).to_contain_text(cause)
    enter(page, "New output", "99,5")
    expect(part(page, "alarms")).to_contain_text("above its limit")
    wait_for(lambda: web.get("/api/loops/quick")["pv"] < 60)
    button(page, "Reset").click()
    expect(part(page, "alarmPanel")).to_be_hidden()
    assert "output set to 99.5 %, by Zoë on the web at 127.0.0.1" in web.events("/api/loops/quick")

    page.get_by_role("link", name="All loops").click()
    page.get_by_label("Find a loop").fill("IMG")
    expect(part(page, "name")).to_have_text([ODD_NAME])
    part(page, "name").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(ODD_NAME)
    expect(page.locator(".trend .ytitle")).to_have_text(f"PV ({ODD_UNIT})")
    assert not page.locator("img").count()

    page.route("**/api/**", lambda route: None)  # as a pulled cable does: no answer, and no error
    expect(page.locator("#stale")).to_contain_text("Waiting for the server")


def test_closed_page_asks_for_the_token_then_zooms_and_aborts_a_test(page, instance):
    with serving(instance, names=["oven.plant.example"]) as web:
        page.goto(f"{web.url}#/loops/oven")
        expect(page.get_by_role("dialog")).to_be_visible()
        assert not part(page, "pv").inner_text()
        enter(page, "Token", READ_TOKEN)
        expect(page.get_by_text("Read only", exact=True)).to_be_visible()
        page.get_by_label("Amplitude").fill("3")
        page.get_by_label("Give up after").fill("15min")
        expect(part(page, "notice")).to_contain_text("between 17 and 23 %")
        button(page, "Start relay test").click()
        enter(page, "Token", READ_TOKEN)
        expect(page.get_by_role("dialog")).to_contain_text("this token can only read")
        enter(page, "Token", TOKEN)
        button(page, "Abort test").click()
        expect(part(page, "failure")).to_contain_text("aborted by the web client")
        assert any("between 17 % and 23 %" in text for text in web.events())

        area = page.locator(".trend .nsewdrag").first
        with page.expect_response(re.compile("trend.*until=")) as zoomed:
            area.hover(position={"x": 100, "y": 50})
            page.mouse.down()
            box = area.bounding_box()
            page.mouse.move(box["x"] + 100 + box["width"] / 2, box["y"] + 50, steps=2)
            page.mouse.up()
        assert zoomed.value.json()["until"] - zoomed.value.json()["since"] == pytest.approx(300, abs=5)
        expect(button(page, "Live")).to_have_attribute("aria-pressed", "false")
        button(page, "Lock").click()
        expect(page.get_by_text("Read only", exact=True)).to_be_visible()


def test_no_control_is_offered_before_it_works(page, web):
    page.route("**/api/loops/oven", lambda route: None)
    with page.expect_request("**/api/loops/oven"):
        page.goto(f"{web.url}#/loops/oven")
    expect(page.locator("#place")).to_have_text("oven")
    assert not button(page, "Manual").count()
    page.unroute("**/api/loops/oven")
    expect(button(page, "Manual")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_be_focused()


def test_page_and_metrics_tell_an_output_that_the_device_has_not_confirmed(page, tmp_path):
    with started_instance(configure(tmp_path)) as instance, serving(instance) as web:
        page.goto(web.url)
        expect(part(page, "output")).to_have_text("40.0 %")
        expect(part(page, "applied")).to_be_hidden()
        (tmp_path / "cut").touch()
        expect(part(page, "alarms")).to_contain_text("THE SAFE OUTPUT WAS NOT CONFIRMED")
        expect(part(page, "output")).to_have_text("3.0 %")
        expect(part(page, "applied")).to_have_text("Last confirmed: 40.0 %")
        expect(part(page, "trend")).to_contain_text("Last confirmed by the device")
        alarm = part(page, "alarms").get_by_role("listitem").filter(has_text="NOT CONFIRMED")
        assert "01 06" not in page.inner_text("main")
        alarm.get_by_text("Show the bytes").click()
        assert "sent 01 06 00 03" in alarm.inner_text()
        fits_a_phone(page)
        metrics = web("GET", "/metrics").body.decode()
        assert 'loopwright_applied{loop="oven",unit="%"} 40.0' in metrics
        assert 'loopwright_confirmed{loop="oven"} 0.0' in metrics
        (tmp_path / "cut").unlink()
        expect(part(page, "applied")).to_be_hidden()
        expect(alarm).to_contain_text(re.compile(r"Cleared at [\d: -]+ · not seen"))


def test_a_loop_that_a_reload_removes_leaves_the_trend_and_its_unsafe_output_stays_listed(page, tmp_path):
    config = configure(tmp_path)
    data = tomllib.loads(config.read_text())
    config.write_text(tomlkit.dumps(merged(SPARE, {"links": data["links"], "loops": {AIR: data["loops"]["oven"]}})))
    with started_instance(config) as instance, serving(instance) as web:
        page.goto(f"{web.url}#/loops/spare?with={AIR}")
        (tmp_path / "cut").touch()
        expect(part(page, "trend")).to_contain_text("Last confirmed by the device")
        fits_a_phone(page)
        config.write_text(tomlkit.dumps(SPARE))
        assert list(instance.reload("the test")["unsafe"]) == [AIR]
        expect(part(page, "trendMessage")).to_have_text(f"{AIR} is no longer running.")
        expect(page.locator(".trend .scatterlayer .trace")).to_have_count(4)
        page.goto(f"{web.url}#/loops/{AIR}")
        expect(page.locator("#stale")).to_contain_text("There is no loop")
        fits_a_phone(page)
        page.goto(f"{web.url}#token={TOKEN}")
        expect(page.locator("#alarms")).to_have_text("1 not seen")
        page.get_by_role("link", name="All loops").click()
        expect(part(page, "alarms")).to_contain_text("THE SAFE OUTPUT COULD NOT BE WRITTEN")
        button(page, "Mark as seen").click()
        expect(part(page, "alarmPanel")).to_be_hidden()


def test_overview_groups_the_loops_and_resets_all_trips_that_have_cleared(page, works):
    page.goto(f"{works.url}#token={TOKEN}")
    expect(part(page, "group")).to_have_text(["Reactor", "<b>Utilities</b>", "Other loops"])
    expect(part(page, "name")).to_have_text(["product", "jacket", AIR, "motor", *DRYERS])
    expect(page.get_by_role("row", name=AIR)).to_contain_text("<img src=x onerror=alert(1)> PIC-310")
    expect(page.get_by_role("row", name="jacket")).to_contain_text("Cascade")
    for name in DRYERS:
        works("PATCH", f"/api/loops/{quote(name)}", {"mode": "manual", "output": 100})
    config = works.instance.project.file
    config.write_text(config.read_text("utf-8").replace("PIC-310", "PIC-311"), "utf-8")

    trips = part(page, "alarms").get_by_role("listitem")
    expect(trips).to_have_text([re.compile(r"Trip\d\d:\d\d:\d\d.*the PV reached.*Cleared at.*not seen", re.DOTALL)] * 2)
    expect(page.locator("#differs")).to_be_visible()
    fits_a_phone(page)
    works.instance.reload("the test")
    button(page, "Mark all as seen").click()
    expect(trips).to_contain_text(["· seen ·"] * 2)
    assert works.get("/api/loops")["summary"]["tripped"] == 2
    button(page, "Reset all that have cleared (2)").click()
    expect(part(page, "alarmPanel")).to_be_hidden()
    page.get_by_label("Find a loop").fill("utilit")
    expect(part(page, "name")).to_have_text([AIR, "motor"])
    expect(part(page, "description").first).to_contain_text("PIC-311")
    expect(page.locator("#differs")).to_be_hidden()


def test_resetting_all_says_why_a_trip_stays(page, works):
    page.goto(f"{works.url}#token={TOKEN}")
    for name in DRYERS:
        works("PATCH", f"/api/loops/{quote(name)}", {"mode": "manual", "output": 100})
    left = {f"loop {number}": "the interlock is open" for number in range(7)}
    page.route("**/api/alarms/reset", lambda route: route.fulfill(json={"reset": [], "left": left, "warnings": []}))
    button(page, "Reset all that have cleared (2)").click()
    expect(part(page, "alarmMessage")).to_contain_text("7 loops could not be reset: loop 0: the interlock is open")
    expect(part(page, "alarmMessage")).to_contain_text("loop 4: the interlock is open and 2 more")


def test_structures_are_shown_and_linked_and_gains_are_typed(page, works):
    page.goto(f"{works.url}#token={TOKEN}")
    page.get_by_role("link", name="product").click()
    expect(part(page, "description")).to_have_text("Reactor · TIC-101, the temperature of the batch")
    part(page, "influences").get_by_role("link", name="jacket").click()
    expect(part(page, "influences")).to_contain_text("In cascade: the setpoint is the output of product.")
    expect(part(page, "i")).to_have_text(re.compile(r"^[34]\d\.\d %$"))
    expect(part(page, "sides")).to_have_text(re.compile(r"First output[34]\d\.\d %Second output0\.0 %"))
    expect(part(page, "d")).to_have_text("0.0 %")

    button(page, "Edit gains").click()
    works("PATCH", "/api/loops/jacket/gains", {"b": 0.5})
    enter(page, "Integral time ti", "soon")
    expect(part(page, "gainsMessage")).to_contain_text('"15min"')
    fits_a_phone(page)
    enter(page, "Integral time ti", "1min30s")
    expect(part(page, "gains")).to_have_text("In force: kp 2, ti 90 s, b 0.5")
    button(page, "Edit gains").click()
    enter(page, "Gain kp", "-2")
    expect(page.get_by_role("dialog")).to_contain_text("opposite sign")
    page.keyboard.press("Enter")
    page.get_by_label("Gains of").select_option("second")
    enter(page, "Gain kp", "3,5")
    expect(part(page, "parameters")).to_contain_text("First output: kp 2, ti 90 s, b 0.5 Second output: kp 3.5, ti 4 s")

    page.goto(f"{works.url}#/loops/motor")
    part(page, "influences").get_by_role("link", name=AIR).click()
    expect(part(page, "gains")).to_have_text("In force: kp 0.00015, ti 4 s")
    expect(part(page, "parameters")).to_contain_text("Scheduled by the setpoint: At 600000: kp 0.0001, ti 3 s")
    expect(part(page, "facts")).to_contain_text("from 400000 to 900000 Pa (gauge). The dead band is ±2500 Pa (gauge).")
    expect(button(page, "Edit gains")).to_be_hidden()
    works("PATCH", "/api/loops/motor", {"mode": "manual", "output": 45})
    expect(part(page, "influences")).to_contain_text("The output is being limited by motor.")
    fits_a_phone(page)


def test_trend_marks_events_shows_several_loops_goes_to_a_date_and_exports_it(page, works):
    past = time.mktime((*time.localtime(time.time() - 2 * 86_400)[:3], 12, 0, 0, 0, 0, -1))
    for name in ("product", AIR, DRYERS[0]):
        works.instance.writer.add_samples([(name, past + k, 20.0 + k, 0.0, 0.0, 0.0, True) for k in (-9, 1, 2, 3609)])
    page.goto(f"{works.url}#token={TOKEN}")
    page.get_by_role("link", name="Trend together").first.click()
    expect(part(page, "compared").get_by_role("listitem")).to_contain_text(["product", "jacket"])
    button(page, "Take jacket out of the trend").click()
    for name in (AIR, DRYERS[0]):
        button(page, "Add a loop").click()
        page.get_by_label("Loop to add").select_option(name)
        button(page, "Add").click()
    titles = page.locator(".trend .infolayer [class^=y][class$=title]")
    expect(titles).to_have_text(["PV (°C)", "PV (Pa (gauge))", "Output (°C)", "Output (% open)", "Output (%)"])

    works("PATCH", "/api/loops/product", {"setpoint": 59}, X_Operator="<b>Ada</b>")
    page.wait_for_function("() => document.querySelector('.js-plotly-plot').data.at(-1).text.join().includes('Ada')")
    page.locator(".trend .point").first.hover(force=True)
    expect(page.locator(".trend .hoverlayer")).to_contain_text("<b>Ada</b>")
    page.mouse.move(0, 0)

    button(page, "Dates").click()
    for label, moment in (("From", past), ("To", past + 3600)):
        page.get_by_label(label, exact=True).fill(time.strftime("%Y-%m-%dT%H:%M", time.localtime(moment)))
    works.instance.writer.flush()
    button(page, "Show").click()
    page.wait_for_function("() => String(document.querySelector('.js-plotly-plot').data[1].y) === '21,22'")
    fits_a_phone(page)
    with page.expect_download() as download:
        button(page, "Export").click()
    rows = csv.DictReader(Path(download.value.path()).read_text("utf-8").splitlines())
    assert [(row["loop"], row["pv"]) for row in rows] == [
        (name, pv) for name in ("product", AIR, "dryer;'=1") for pv in ("21", "22")
    ]


def test_programme_is_drawn_ahead_and_is_started_paused_skipped_and_stopped(page, works):
    page.goto(f"{works.url}#token={TOKEN}")
    page.get_by_role("link", name="product").click()
    state = part(page, "programState")

    def stop():
        button(page, "Stop").click()
        button(page, "Stop the programme").click()

    page.get_by_label("Start at").fill(time.strftime("%Y-%m-%dT%H:%M", time.localtime(time.time() + 7500)))
    button(page, "Start programme").click()
    expect(state).to_have_text(re.compile(r"batch: starts in 2\sh\s[345]\smin"))
    stop()
    button(page, "Start programme").click()
    expect(state).to_have_text(re.compile(r"batch: segment 1 of 3, 5\d\smin left"))
    expect(page.get_by_label("New setpoint")).to_be_disabled()
    drawn = "document.querySelector('.js-plotly-plot')?.data.find(line => line.name === 'Programme')"
    page.wait_for_function(f"() => String({drawn}?.y).endsWith('70,70,40')")
    button(page, "Pause").click()
    expect(state).to_contain_text("paused")
    fits_a_phone(page)
    button(page, "Resume").click()
    button(page, "Skip").click()
    button(page, "Skip the segment").click()
    expect(part(page, "programDoing")).to_contain_text("Soak for 30 min. Ends at about")
    stop()
    expect(page.get_by_label("New setpoint")).to_be_enabled()
    page.wait_for_function(f"() => !{drawn}")
    assert works("POST", "/api/loops/product/program", {"action": "pause"}).status == 409
    assert (
        'did you mean "batch"'
        in works("POST", "/api/loops/product/program", {"action": "start", "name": "bach"}).refusal[1]
    )
