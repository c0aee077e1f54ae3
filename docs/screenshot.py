"""Take the first screen of a report or the dashboard: python docs/screenshot.py URL FILE"""

import shutil
import sys

from playwright.sync_api import sync_playwright

url, path = sys.argv[1:]
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1400, "height": 780})
    page.goto(url)
    page.wait_for_selector(".js-plotly-plot")
    page.wait_for_timeout(2000)  # The other plots follow.
    page.screenshot(path=path)
