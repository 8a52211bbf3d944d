"""Drives `report.html` in a headless browser with no network."""

import contextlib
import json
import shutil
import subprocess
import threading

import pytest
from playwright import sync_api


def launched(playwright):
    if not (
        path := next(
            filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None
        )
    ):
        pytest.skip("no Chromium is on PATH")
    # No name resolves, so the browser's own services reach nothing either.
    return playwright.chromium.launch(
        executable_path=path, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
    )


@contextlib.contextmanager
def opened(browser, folder, size=(1280, 3000), **options):
    problems = []
    viewport = {"width": size[0], "height": size[1]}
    tab = browser.new_context(viewport=viewport, offline=True, **options).new_page()
    tab.set_default_timeout(90_000)  # other tests share the cores
    tab.on("pageerror", problems.append)
    tab.on("console", lambda message: message.type == "error" and problems.append(message.text))
    tab.on("request", lambda each: each.url.startswith("http") and problems.append(each.url))
    tab.goto((folder / "report.html").as_uri())
    yield settled(tab)
    tab.context.close()
    assert problems == []


def in_firefox(folder, script, scratch):
    """What the script returns on that page. Playwright drives only its own build of Firefox."""
    if not (path := shutil.which("firefox") or shutil.which("firefox-esr")):
        pytest.skip("no Firefox is on PATH")
    switches = "browser.dom.window.dump.enabled", "network.dns.disabled"
    (scratch / "user.js").write_text("".join(f'user_pref("{name}", true);\n' for name in switches))
    answer = "(value) => dump(`answer ${JSON.stringify(value)}\\n`)"
    added = f"<script>(async () => {{{script}}})().catch(String).then({answer})</script></body>"
    page = (folder / "report.html").read_text("utf-8").rpartition("</body>")[0] + added
    (scratch / "page.html").write_text(page, "utf-8")
    command = [path, "--headless", "--offline", "--profile", scratch, scratch / "page.html"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as firefox:
        (limit := threading.Timer(180, firefox.kill)).start()
        line = next((line for line in firefox.stdout if line.startswith("answer ")), "")
        limit.cancel()
        firefox.terminate()
    assert line, "Firefox gave no answer"
    return json.loads(line.removeprefix("answer "))


def settled(tab):
    tab.wait_for_selector("body[aria-busy=false]")
    return tab


def shows_frame(tab, number):
    sync_api.expect(tab.locator("#frame-number")).to_have_text(str(number), timeout=90_000)
    settled(tab)


def box_of(tab, plot, x, y):
    """Where that place lies in the window."""
    place = """(plot, [x, y]) => {
        const {xaxis, yaxis} = plot._fullLayout, box = plot.getBoundingClientRect();
        return [box.x + xaxis._offset + xaxis.l2p(x), box.y + yaxis._offset + yaxis.l2p(y)];
    }"""
    return tab.locator(plot).evaluate(place, [x, y])


def point_at(tab, plot, x, y):
    tab.mouse.move(0, 0)
    tab.wait_for_selector(".hovertext", state="detached")
    tab.mouse.move(*box_of(tab, plot, x, y))


def cursor_reading(tab, x, depth):
    """Its x, depth and level."""
    point_at(tab, "#images", x, depth)
    lines = tab.wait_for_selector("#images .hovertext").eval_on_selector_all(
        "tspan.line", "lines => lines.map(line => line.textContent)"
    )
    return [float(line.replace("\N{MINUS SIGN}", "-").split()[-2]) for line in lines]


def zoom_to(tab, plot, corner, other):
    before = ranges(tab, plot)
    point_at(tab, plot, *corner)
    tab.mouse.down()
    tab.mouse.move(*box_of(tab, plot, *other), steps=3)
    tab.mouse.up()
    assert ranges(tab, plot) != before


def ranges(tab, plot):
    """Of x and y, each from low to high."""
    read = "plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]"
    return [sorted(each) for each in settled(tab).locator(plot).evaluate(read)]


def choose(tab, mark, frame):
    tab.locator(f"[data-mark='{mark}']").click()
    shows_frame(tab, frame)


def chosen(tab):
    return tab.locator("tr.chosen td:first-child").all_inner_texts()


def picked(tab, plot):
    """The middle of the mark that has a ring."""
    ring = tab.locator(plot).evaluate("plot => plot.data.find(each => each.name === 'picked')")
    return tuple(sum(ring[side]) / len(ring[side]) for side in "xy")


def texts(tab, plot):
    return tab.locator(f"{plot} .annotation-text").all_text_contents()


def column(tab, title):
    place = tab.locator("#flaws th").all_inner_texts().index(title) + 1
    return [float(text) for text in tab.locator(f"#flaws td:nth-child({place})").all_inner_texts()]


def of_map(tab, plot, expression):
    return tab.locator(plot).evaluate(f"plot => plot.data[0].{expression}")
