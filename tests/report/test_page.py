"""The report in a real browser, with the network off. The readings are simulated."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import femda

# isort: split
from dolfinx import fem, mesh

from support import WORLD, interpolated

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
NUMBER = r"-?[\d.]+(?:e[-+]\d+)?"


def pointed(page, across, up, area="#map .nsewdrag"):
    """The place, value and band that the page gives under the pointer."""
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator(area).bounding_box()
    for step in range(300):  # a picture in space answers a moment later
        page.mouse.move(box["x"] + across * box["width"] + step % 2, box["y"] + (1 - up) * box["height"])
        if page.locator("#pointer").is_visible() and "±" in (text := page.inner_text("#pointer")):
            break
        page.wait_for_timeout(100)
    value, band = map(float, re.search(f"({NUMBER}) ± ({NUMBER})", text).groups())
    return [float(x) for x in re.findall(f"[xyz] = ({NUMBER})", text)], value, band


def agrees(found, model, estimate, k=0):
    place, value, band = found
    probe = femda.sensors.points(model.space, [place])
    assert value == pytest.approx(np.atleast_2d(estimate.predict(probe))[k, 0], rel=5e-4)
    return band == pytest.approx(1.96 * np.atleast_2d(estimate.predict_std(probe))[k, 0], rel=0.25)


@pytest.fixture(scope="module")
def report(hot, tmp_path_factory):
    (model, readings), folder = hot, tmp_path_factory.mktemp("report")
    readings = readings + 5.0 * np.outer(np.arange(12) == 3, np.arange(36) == 0)
    table = pd.DataFrame(readings, columns=model.sensors.names).assign(time=60.0 * np.arange(12))
    femda.write_report(folder, model, table, frames=[0], derived=["gradient(temperature)"], limits=["hot spot > 29"])
    return (folder / "report.html").as_uri(), model, model.estimator()(readings)


def test_the_pointer_reads_the_estimate_while_zooming_and_scrubbing(opened, report):
    address, model, estimate = report
    page = opened(address)
    assert page.inner_text(".headline >> nth=0").startswith("The readings mostly fit")
    assert "hot spot > 29 is crossed" in page.inner_text(".alarm")
    before = pointed(page, 0.33, 0.62)
    assert before[0] == pytest.approx([0.33, 0.62], abs=0.01) and agrees(before, model, estimate)
    picture = page.get_attribute("#map .hm image", "href")
    page.locator("#frame").fill("11")
    page.wait_for_selector("#showing:has-text('frame 11')")
    after = pointed(page, 0.33, 0.62)
    assert agrees(after, model, estimate, 11) and abs(after[1] - before[1]) > 1
    assert page.get_attribute("#map .hm image", "href") != picture

    box = page.locator("#map .nsewdrag").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 0.43 * box["width"], box["y"] + 0.48 * box["height"], steps=4)
    page.mouse.up()
    page.wait_for_timeout(500)
    zoomed = pointed(page, 0.9, 0.1)
    assert zoomed[0] == pytest.approx([0.42, 0.53], abs=0.015) and agrees(zoomed, model, estimate, 11)

    page.check("#deviation")
    page.select_option("#layer", label="gradient(temperature)")
    page.wait_for_selector("#showing:has-text('standard deviation of magnitude of gradient')")
    page.uncheck("#deviation")
    page.click("#play")
    page.wait_for_selector("#showing:has-text('frame 2,')")


def test_a_hostile_name_stays_text_and_a_click_shows_its_sensor(opened, report):
    address, model, _ = report
    page, name = opened(address), model.sensors.names[0]
    assert f"Sensor '{name}' is an outlier in 1 of 12 frames" in page.inner_text("#verdict")
    page.select_option("#sensor", label="T20")
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map .scatterlayer .trace >> nth=1").locator(".point").bounding_box()
    page.mouse.move(*(middle := (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)), steps=2)
    page.wait_for_selector("#pointer:has-text('sensor ')")
    assert page.inner_text("#pointer").splitlines()[0] == f"sensor {name}"
    page.mouse.click(*middle)
    page.wait_for_selector("#sensor-facts:has-text('outlier')")
    assert page.locator("#sensor-charts h3").all_inner_texts() == [
        f"{name}: readings and estimate",
        f"{name}: residuals",
    ]
    page.evaluate(
        "Plotly.Fx.hover(document.querySelector('[data-chart=checks-0]'), [{curveNumber: 1, pointNumber: 0}])"
    )
    assert name in page.text_content("[data-chart=checks-0] .hoverlayer")
    assert page.evaluate("[window.hacked, document.querySelectorAll('main img, main b').length]") == [None, 0]


@pytest.mark.slow
def test_a_phone_and_a_printer_get_all_of_it(opened, report):
    page = opened(report[0], width=375)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert all(chart.locator(".scatterlayer .trace").count() for chart in page.locator(".chart").all())
    assert page.pdf().startswith(b"%PDF")


@pytest.mark.slow
def test_a_body_can_be_cut_and_sliced_in_a_notebook(opened, tmp_path):
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 4, 4, 4), ("Lagrange", 1))
    states = [interpolated(space, lambda x, a=a: 5 + np.sin(a * x[0] + x[1]) + a * x[2]) for a in np.linspace(1, 2, 9)]
    model, sensors = femda.train(femda.Snapshots(states[1:]), modes=4), femda.sensors.points(space, np.eye(3) / 2 + 0.2)
    estimate = model.estimator(sensors, sigma=0.01)(sensors(states[0]))
    (tmp_path / "cell.html").write_text(femda.show(estimate)._repr_html_())
    page = opened((tmp_path / "cell.html").as_uri(), waits=False)
    (frame := page.frames[1]).wait_for_selector("body[data-drawn]")
    frame.mouse, frame.wait_for_timeout = page.mouse, page.wait_for_timeout
    if frame.input_value("#view") == "open":  # without WebGL, the page starts with the slice
        place, *_ = found = pointed(frame, 0.5, 0.4, "#map canvas >> nth=-1")
        assert agrees(found, model, estimate) and max(abs(np.array(place) - 0.5)) <= 0.5
        printed = frame.locator("#map canvas >> nth=-1").evaluate("own => own.toDataURL()").partition(",")[2]
        assert np.ptp(imread(io.BytesIO(base64.b64decode(printed)))[..., :3]) > 0.5  # a printer gets the body too
    frame.select_option("#view", "slice")
    frame.locator("#level").fill("70")
    frame.wait_for_selector("#showing:has-text('z = 0.35')")
    place, *_ = found = pointed(frame, 0.3, 0.8)
    assert agrees(found, model, estimate) and place == pytest.approx([0.3, 0.8, 0.35], abs=0.015)
