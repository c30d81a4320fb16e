import base64
import shutil
import xml.etree.ElementTree as ET

import pytest
from playwright.sync_api import sync_playwright

from learn_jax import LongTermDoseResponse

DOSE, CITY, LEVEL = "<b>hours</b> $x^{$", '"><script>document.title=1</script>', "_<i>Oslo</i> & 東京"


@pytest.fixture(scope="module")
def page(tables, tmp_path_factory):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser_path:
        pytest.skip("needs Chromium or Chrome on the PATH")
    odd = [table.replace("Oslo", LEVEL).rename(columns={"hours": DOSE, "city": CITY}) for table in tables]
    columns = {"dose": DOSE, "outcome": "income", "short_term": ["q1", "q2"], "covariates": ["age", CITY]}
    model = LongTermDoseResponse(steps=200).fit(*odd, **columns)
    path = model.report(tmp_path_factory.mktemp("report") / "report.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_context(offline=True).new_page()
        page.model, page.fetched, page.problems = model, [], []
        page.on("request", lambda request: page.fetched.append(request.url))
        page.on("console", lambda message: page.problems.append(message.text))
        page.goto(path.as_uri())
        yield page


def test_it_opens_offline_with_every_picture(page):
    assert [url for url in page.fetched if not url.startswith("data:")] == [page.url] and page.problems == []
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == 7 and min(widths) > 100
    headings = "Average curve, Curves by subgroup, Best doses, Overlap, Weights, Training history, Warnings"
    assert ", ".join(page.locator("h2").all_inner_texts()) == headings + ", Diagnostics, Assumptions"


def test_it_leads_with_the_answer(page):
    low, high = page.model.summary()["common_doses"]
    answer = page.inner_text("#answer")
    start, end = (int(word) for word in answer.split(" from ")[1].split()[:3:2])
    assert abs(start - low) <= 1 and abs(end - high) <= 1
    assert f"raises income by {page.model.ate(T0=start, T1=end):.3g}" in answer
    assert page.locator("#answer").bounding_box()["y"] < 200


def test_names_and_categories_stay_text(page):
    assert page.inner_text("h1") == page.title() == f"What {DOSE} does to income"
    assert page.locator("script, b, i").count() == 0
    picture = page.get_by_alt_text(f"Curves by {CITY}").get_attribute("src")
    labels = {text.strip() for text in ET.fromstring(base64.b64decode(picture.split(",")[1])).itertext()}
    assert {DOSE, CITY, LEVEL} <= labels


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
