"""The console as a person uses it, in headless Chromium."""

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

import orbfuse_ccsds as ccsds
from tests.server.support import eventually, range_tdm
from tests.server.web.support import FORMULA, SCRIPT


@pytest.fixture
def folder(window):
    return window.downloads


@pytest.fixture
def browser(window, site):
    """A browser that has signed in as the administrator, by keyboard alone."""
    window.delete_all_cookies()
    window.get(site.server.url)
    find(window, "#token:focus").send_keys(site.tokens["administrator"], Keys.ENTER)
    find(window, "#attention")
    window.get_log("browser")
    return window


def find(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def follow(browser, text):
    browser.find_element(By.PARTIAL_LINK_TEXT, text).click()


def test_signing_in_leads_to_the_page_that_was_wanted(browser, site):
    find(browser, ".who button").click()
    find(browser, "#token")
    browser.get(f"{site.server.url}/objects/90003")
    find(browser, "#token").send_keys("not a token", Keys.ENTER)
    assert "does not know the token" in find(browser, "[role=alert]").text

    find(browser, "#token").send_keys(site.tokens["consumer"], Keys.ENTER)

    assert find(browser, ".who span").text == f"{SCRIPT} · consumer"
    assert find(browser, "h1").text == "90003 MOVER"
    assert browser.execute_script("return document.cookie") == ""


def test_a_good_and_a_bad_tdm(browser, folder):
    good, bad = range_tdm("NEWCOMER"), range_tdm("NEWCOMER").replace(b"12:00:01", b"25:00:01")
    line = next(n for n, text in enumerate(bad.split(b"\n"), 1) if b"25:00:01" in text)
    (folder / "good.tdm").write_bytes(good)
    follow(browser, "Messages")

    find(browser, "#file").send_keys(str(folder / "good.tdm"))
    find(browser, ".drop button").click()
    assert "good.tdm was accepted. 1 track, 3 measurements" in find(browser, ".notice.good").text

    drop = """const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([arguments[0]], "bad.tdm"));
        dispatchEvent(new DragEvent("drop", {dataTransfer}));"""
    browser.execute_script(drop, bad.decode())
    refusal = find(browser, ".refused").text
    assert f"bad.tdm was refused at line {line}" in refusal
    assert "RANGE = 2024-03-20T25:00:01" in find(browser, "mark").text
    assert "Remedy\nWrite it like" in refusal


def test_the_suspect_sensor_is_the_first_stop_on_the_overview(browser):
    ActionChains(browser).send_keys(Keys.TAB, Keys.ENTER, Keys.TAB).perform()
    assert "Sensor DRIFTER is suspect" in browser.switch_to.active_element.text

    ActionChains(browser).send_keys(Keys.ENTER).perform()

    assert "Its range bias stepped by" in find(browser, "#reason").text
    assert find(browser, "h1").text == "DRIFTER"
    # The pages' policy would strip a plot of its inline styles, and leave black shapes.
    band = find(browser, "svg.plot [fill-opacity]")
    assert band.value_of_css_property("fill") == "rgb(0, 114, 178)"


def test_an_oem_is_found_and_downloaded(browser, site, folder):
    follow(browser, "Objects")
    find(browser, "[type=search]").send_keys("mov", Keys.ENTER)
    find(browser, "[type=search][value=mov]")
    follow(browser, "90003")
    find(browser, "[data-copy]").click()
    eventually(lambda: find(browser, "[data-copy]").text == "Copied", 30)

    follow(browser, "OEM")

    file = folder / "90003.oem"
    eventually(lambda: file.exists() and file.stat().st_size)
    assert file.read_text() == site.grpc.pull("90003", "oem")
    assert ccsds.read_file(file, strict=True).messages[0].segments[0].covariances


def test_every_page_fits_a_phone_and_runs_no_name(browser, site):
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    lists = ["", "sensors", "objects", "messages", "sign-in", "tracks", "jobs", "tokens"]
    for path in [
        *lists,
        f"sensors/{SCRIPT}",
        "objects/90002",
        "messages/5",
        "tracks/1",
        "sensor-form",
    ]:
        browser.get(f"{site.server.url}/{path}")
        # No table has a column off the screen either.
        width, scripts = browser.execute_script(
            """const wide = [document.documentElement, ...document.querySelectorAll("table")];
            return [Math.max(...wide.map((one) => one.scrollWidth)), document.scripts.length]"""
        )
        assert (path, width <= 360, scripts) == (path, True, 1)
        if path in ("", "sensors", "objects"):
            assert {SCRIPT, FORMULA} <= set(find(browser, "main").text.split())
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    # A breach of the policy, a missing file or a fault in the script would be logged.
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
