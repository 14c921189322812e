"""The real page in a real browser, on the real monitor and the real daemon."""

import json
import re
import signal

from playwright.sync_api import expect

from tests.lab import until

MARKUP = "<img src=x onerror=alert(1)>"
# The colours that a canvas holds in over 20 pixels.
COLOURS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const counts = new Map();
    for (const each of new Uint32Array(data.buffer)) counts.set(each, (counts.get(each) ?? 0) + 1);
    return [...counts].filter(([, count]) => count > 20).map(([pixel]) => pixel);
}"""
LEFT_EDGE = "c => c.getContext('2d').getImageData(0, 0, 1, c.height).data.some(Boolean)"
PULSE, RHYTHM = 0xFF4AD2FF, 0xFFFFC05C  # as alpha, blue, green, red


def test_an_operators_day(lab, monitor, page):
    def shows(state, text=""):
        expect(page.locator("#headline")).to_have_text(re.compile(f"^{state}.*{text}"))

    def is_faded():
        return page.locator("main").evaluate("main => getComputedStyle(main).opacity") != "1"

    def drawn(panel):
        return page.locator(f"#{panel} canvas").evaluate(COLOURS)

    protocol = {"conditions": [{"name": MARKUP}], "block_s": 900}
    lab.write(protocol=protocol)
    process, address = monitor()
    page.goto(address)
    shows("No daemon")

    daemon = lab.start()
    shows("Armed", "No signal")
    expect(page.locator("#remedy")).to_contain_text(lab.stream)
    lab.play()
    shows("Armed", "Stimulating")
    expect(page.locator("#progress")).to_contain_text(f"Block 1 of 1: {MARKUP}")
    expect(page.locator("#doubts")).to_contain_text("assumed, not measured")
    expect(page.locator("#spectrum .figures")).to_contain_text("10.0 Hz")
    expect(page.locator("#rose h2")).to_contain_text("scored")
    until(lambda: RHYTHM in drawn("spectrum") and PULSE in drawn("rose"))
    assert {PULSE, RHYTHM} <= set(drawn("trace"))
    assert not is_faded()

    # Each pulse is drawn on the tone's peak, which is where the box saw it.
    trace = page.request.get(address + "frame").json()["trace"]
    heights = [
        trace["band"][int((at - trace["start"]) / trace["step_s"])]
        for at, _ in trace["pulses"][:-4]
    ]
    assert sorted(heights)[len(heights) // 2] > 45

    expect(page.locator("#search")).to_be_hidden()
    curve = [(deg, deg / 9 - 30, deg / 9 - 20, deg / 9 - 10) for deg in (0, 180, 360)]
    search = {"done": 5, "best_deg": 10, "margin_deg": 25, "target_deg": 55, "curve": curve}
    more = {"search": search | {"blocks": [(55, -12), (325, 120), (190, 3)]}}
    page.route("**/frame", lambda route: route.fulfill(json=route.fetch().json() | more))
    expect(page.locator("#search .figures")).to_contain_text("10°best, ±25°")
    until(lambda: RHYTHM in drawn("search"))
    assert not page.locator("#search canvas").evaluate(LEFT_EDGE)  # a cut "+150%" reads as -150%
    rose, panel = (page.locator(part).bounding_box() for part in ("#rose canvas", "#rose"))
    assert rose["width"] > 0.8 * panel["width"]
    page.unroute_all(behavior="wait")

    for width in (1366, 360):
        page.set_viewport_size({"width": width, "height": 700})
        expect(page.locator("#disarm")).to_be_in_viewport(ratio=1)
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    lab.path.write_text("half: [edited")
    page.click("#disarm")
    expect(page.locator("#disarm-note")).to_have_text(re.compile("^confirmed"))
    lab.assert_quiet(0.3)
    daemon.wait_for("disarmed", cause="operator")
    shows("Disarmed", "operator")
    expect(page.locator("#fitting")).to_contain_text("fit to stimulate")

    daemon.process.send_signal(signal.SIGSTOP)
    shows("No answer")
    assert is_faded()
    daemon.process.send_signal(signal.SIGCONT)
    daemon.stop()
    shows("No daemon")
    expect(page.locator("#last-seen")).to_contain_text("disarmed")

    lab.write(protocol=protocol | {"blind": True})
    daemon = lab.start("--dry-run")
    shows("Armed", "Running blind")
    expect(page.locator("#dry-run")).to_be_visible()
    expect(page.locator("#disarm-note")).not_to_contain_text("confirmed")
    for panel in ("trace", "spectrum", "rose", "cycles"):
        expect(page.locator(f"#{panel}")).to_be_hidden()
    assert "onerror" not in json.dumps(page.request.get(address + "frame").json())
    page.keyboard.press("Escape")
    daemon.wait_for("disarmed", cause="operator")

    process.kill()
    shows("Not live")
    assert is_faded()
    page.click("#disarm")
    expect(page.locator("#disarm-error")).to_contain_text("not confirmed")
