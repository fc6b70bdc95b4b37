"""The API's page, in a real browser."""

import json

import pytest
from playwright.sync_api import expect, sync_playwright

from support import system_tool

pytestmark = pytest.mark.slow

# The browser's own background requests then reach nothing.
LOOPBACK_ONLY = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]


def test_the_root_leads_to_a_page_whose_examples_succeed(server):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=system_tool("chromium"), args=LOOPBACK_ONLY
        )
        page, requested = browser.new_page(), []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(server.url)
        assert page.url == f"{server.url}/docs"
        for route in ("/detect", "/ofdm"):
            block = page.locator(".opblock", has=page.locator(f"[data-path='{route}']"))
            block.locator(".opblock-summary-control").click()
            block.get_by_role("button", name="Try it out").click()
            with page.expect_response(f"**{route}") as answer:
                block.get_by_role("button", name="Execute").click()
            assert len(json.loads(answer.value.body())["bits"]) > 0
            shown = block.locator(".live-responses-table tbody .response-col_status")
            expect(shown).to_have_text("200", timeout=30_000)
        browser.close()
    assert all(url.startswith((server.url, "data:")) for url in requested)
