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
    path = model.report(tmp_path_factory.mktemp("report") / "report.html", cost=0.75)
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
    assert len(widths) == 11 and min(widths) > 100
    assert page.locator("h2").all_inner_texts() == [
        "Average curve",
        "For whom it works",
        "Best doses",
        "Assumptions",
        "What the answer rests on",
        "Does the conclusion survive?",
        "Methods",
    ]
    assert (
        page.get_by_text("Overlap", exact=True).count() == 1
        and not page.get_by_text("Overlap", exact=True).is_visible()
    )


def test_it_leads_with_the_decision_and_how_sure_it_is(page):
    start, end = page.model.summary()["compared_doses"]
    answer = page.inner_text("#answer")
    assert answer.startswith("Give each unit its own dose.") and "95% interval" in answer.splitlines()[0]
    assert f"from {start:g} to {end:g} raises income by {page.model.ate(T0=start, T1=end):.1f}" in answer
    assert "net of cost" in answer.splitlines()[0] and "1,200 units of an observational" in page.inner_text("body")
    assert page.locator("#answer").bounding_box()["y"] < 200


def test_names_and_categories_stay_text(page):
    assert page.inner_text("h1") == page.title() == f"What {DOSE} does to income"
    assert page.locator("script, b, i").count() == 0
    picture = page.get_by_alt_text(f"Effects by {CITY}").get_attribute("src")
    labels = {text.strip() for text in ET.fromstring(base64.b64decode(picture.split(",")[1])).itertext()}
    assert {f"By {CITY}", LEVEL} <= labels and f"if {CITY} is Zürich: {DOSE} = " in page.inner_text("pre")


def test_notebook_views_keep_names_as_text(page):
    summary = page.model.summary()
    summary["warnings"] = [DOSE]
    for view in (page.model._repr_html_(), summary._repr_html_()):
        assert "&lt;b&gt;hours" in view and "<b>" not in view and "Effects that differ" in view
    assert LongTermDoseResponse()._repr_html_() is None
    axes = page.model.plot(simultaneous=True)
    axes.figure.canvas.draw()
    assert axes.get_xlabel() == DOSE and "whole curve" in axes.get_legend().get_texts()[0].get_text()


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_backtest_that_misses_without_a_warning_is_not_called_passed(model, tmp_path, monkeypatch):
    monkeypatch.setitem(model.fitted.metrics["backtest"], "missed", True)
    for text in (str(model.summary()), model.report(tmp_path / "report.html").read_text("utf-8")):
        assert "misses, but the history shows no like bias" in text and "passes" not in text
