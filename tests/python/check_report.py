"""check_report.py PAGE TEXT SELECTOR...: in Chromium, the page shows TEXT as text, has something
visible for each SELECTOR, runs and fetches nothing, and fits a phone. It leaves screenshots."""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]

file, text, *selectors = sys.argv[1:]
url = Path(file).resolve().as_uri()
chromium = shutil.which("chromium") or shutil.which("chromium-browser")
assert chromium, "chromium is not on PATH"
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
    for scheme, width in [("light", 1280), ("dark", 390)]:
        # The page's own policy is off, so that only its escaping protects it.
        page = browser.new_page(
            viewport={"width": width, "height": 900}, color_scheme=scheme, bypass_csp=True
        )
        events = []
        page.on("request", lambda request, events=events: events.append(request.url))
        page.on("console", lambda message, events=events: events.append(message.text))
        page.goto(url)
        assert len(events) == 1, events
        assert page.locator("script, img, iframe, link, a, u").count() == 0
        assert text in page.inner_text("body")
        for selector in selectors:
            box = page.locator(f"{selector}:visible").first.bounding_box(timeout=5000)
            assert box["width"] > 1 and box["height"] > 1, selector
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        colour = "getComputedStyle(document.querySelector('{}')).backgroundColor"
        if ".kept" in selectors:
            assert page.evaluate(colour.format(".kept")) != page.evaluate(colour.format(".masked"))
        page.screenshot(path=f"{file}.{scheme}.png", full_page=True)
