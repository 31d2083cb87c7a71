import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture
def page():
    """Headless Chromium with the network off. `page.problems` lists console errors, dialogs and requests."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("no Chromium on the PATH")
    quiet = [
        "--disable-background-networking",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_context(offline=True).new_page()
        page.problems = problems = []
        page.on("console", lambda message: problems.append(message.text))
        for event in ("pageerror", "dialog"):
            page.on(event, lambda what: problems.append(what))
        page.on("request", lambda request: request.is_navigation_request() or problems.append(request.url))
        yield page
        browser.close()
