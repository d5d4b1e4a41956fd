"""The pages in a real browser. It takes Chromium and its driver, which `.ci/run` installs."""

import csv
import os
import shutil
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

BROWSER, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(
    not ((BROWSER and DRIVER) or os.environ.get("CI")), reason="needs chromium and chromedriver"
)

MARKUP = '<script>document.title = "ran"</script> <img src="missing.png"> </td> {{ 7 * 7 }} &amp; <b>bold'
ARABIC = "مرحبا بالعالم الواسع الجميل اليوم"
RECORDS = {
    "<i>one": MARKUP,
    "two": f"{MARKUP} more",
    "three": ARABIC,
    "four\u202e": ARABIC.replace("اليوم", "غدا"),
    "five": "x" * 3000,
    "six": "x" * 3000,
}


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    for flag in (
        "headless",
        "no-first-run",
        f"user-data-dir={tmp_path}/profile",
        *(f"disable-{feature}" for feature in quiet),
    ):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:  # Chromium does not start as root otherwise.
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        driver.set_window_size(700, 900)
        yield driver


def check_text_stays_text(browser):
    cells = {
        cell.get_property("textContent"): cell for cell in browser.find_elements(By.CSS_SELECTOR, ".pair td")
    }
    assert cells[MARKUP].value_of_css_property("direction") == "ltr"
    assert cells[ARABIC].value_of_css_property("direction") == "rtl"
    assert [mark.text for mark in cells[ARABIC].find_elements(By.TAG_NAME, "mark")] == ["اليوم"]
    assert browser.title != "ran" and not browser.find_elements(By.CSS_SELECTOR, "img, .pair td b, .pair i")
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.body.scrollWidth <= window.innerWidth")


def test_the_slider_counts_what_a_stricter_join_finds_and_text_stays_text(cli, browser):
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "text"), *RECORDS.items()])
    job = "a.csv --id-column id"
    cli(f"join {job} -t 0.5 -o pairs.csv --review review.html")
    browser.get(Path("review.html").resolve().as_uri())
    check_text_stays_text(browser)
    counts = []
    for keys in (Keys.HOME, Keys.RIGHT * 5, Keys.END):
        browser.find_element(By.ID, "slider").send_keys(keys)
        bound, left = (browser.find_element(By.ID, name).text for name in ("bound", "left"))
        counts.append(len(cli(f"join {job} -t {bound}").rows))
        assert int(left) == len(browser.find_elements(By.CSS_SELECTOR, ".pair:not(.excluded)")) == counts[-1]
    assert counts == [3, 2, 1]

    Path("few.csv").write_text("left,right\nfive,six\n")
    cli(f"evaluate few.csv --input {job} -t 0.5 --html recall.html")
    browser.get(Path("recall.html").resolve().as_uri())
    check_text_stays_text(browser)
