"""The viewer as a doctor uses it. Each synthetic image has one level of grey, which tells whose pixels are shown."""

import re
from itertools import product

import pypdfium2
import pytest
from PIL import Image, ImageDraw
from playwright.sync_api import expect

from forum.archive.identity import eyes, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Instance, Patient
from forum.clinical.models import Mark
from forum.demo import measurements
from forum.imaging import builder, syntaxes
from tests.support.objects import image, new_uid, sibling
from tests.support.processes import wait_until
from tests.support.stored import TESTER, patient_of, put, register, row_of

_GREY_AT = """([selector, x, y, grey]) => {
    const canvas = document.querySelector(selector);
    if (!canvas) return false;
    const [found, , , opacity] = canvas.getContext("2d").getImageData(canvas.width * x, canvas.height * y, 1, 1).data;
    return opacity > 0 && Math.abs(found - grey) < 3;
}"""


def grey(level, eye, day, frames=1, **values):
    """Return an image whose first frame has this level of grey, and each further frame four levels more."""
    pixels = b"".join(bytes([level + 4 * index]) * 64 * 64 for index in range(frames))
    return image(64, 64, frames, ImageLaterality=eye, StudyDate=day, PixelData=pixels, **values)


def view(pages, *instances):
    query = "&".join(f"d={row_of(one).pk}" for one in instances)
    page = pages.open(f"/patients/{patient_of(instances[0]).pk}/view/?{query}")
    page.wait_for_selector(".workplace[data-ready] .reel-tile")
    return page


def wait_for_grey(page, level, selector=".active .picture", x=0.5, y=0.5):
    wait_until(lambda: page.evaluate(_GREY_AT, [selector, x, y, level]))


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def place(canvas, x, y):
    """Return the point of the page at these fractions of the square that a square image fills."""
    box = canvas.bounding_box()
    side = min(box["width"], box["height"])
    return box["x"] + box["width"] / 2 + (x - 0.5) * side, box["y"] + box["height"] / 2 + (y - 0.5) * side


def drag(page, canvas, start, end):
    page.mouse.move(*place(canvas, *start))
    page.mouse.down()
    page.mouse.move(*place(canvas, *end))
    page.mouse.up()


def test_keys_move_through_visits_eyes_and_an_angiogram(pages):
    spacing = {"PixelSpacing": [0.03, 0.09]}
    visits = (("20240105", 10, 5), ("20250105", 50, 3), ("20260105", 90, 5))
    right = [put(grey(level, "R", day, frames, **spacing)) for day, level, frames in visits]
    left = put(grey(130, "L", "20260105", 5, **spacing))
    dye = {"ContrastBolusStartTime": "235950", "SeriesDescription": "Angiogram"}
    early = grey(200, "L", "20260105", AcquisitionDateTime="20260105235959", **dye)
    late = sibling(early, ImageLaterality="L", AcquisitionDateTime="20260106000105", PixelData=b"\xdc" * 64, **dye)
    put(early, late)
    page = view(pages, left)
    page.evaluate("() => document.body.addEventListener('viewer:changed', () => (window.changes = 1))")
    expect(page.get_by_role("button", name=re.compile("Flicker|Red-free|Linked"))).to_have_count(0)
    expect(page.locator("text.scale")).to_have_text(["500 µm", "200 µm"])
    # The scan is 5.76 mm wide and 1.92 mm deep, and is stretched to a shape of 1.6.
    across, down = (bar.evaluate("(path) => path.getTotalLength()") for bar in page.locator("path.scale").all())
    box = page.locator(".picture").bounding_box()
    width = min(box["width"], box["height"] * 1.6)
    assert (across / width, down / width * 1.6) == pytest.approx((0.5 / 5.76, 0.2 / 1.92), rel=0.01)

    press(page, "ArrowDown + +")
    expect(page.locator("output")).to_contain_text("Zoom ×2.0")
    assert page.evaluate("() => window.changes") is None
    press(page, "e")
    expect(page.locator(".pane abbr")).to_have_text(["OD", "OS"])
    press(page, "1 [ [")
    expect(page.locator(".pane strong")).to_contain_text(["5 Jan 2024", "5 Jan 2026"])
    expect(page.locator("[data-position]")).to_have_text(["4 of 5"] * 2)
    expect(page.locator("output")).to_contain_text(["Zoom ×2.0"] * 2)
    wait_for_grey(page, 22)
    keys = [str(row_of(one).pk) for one in (right[0], left)]
    expect(page).to_have_url(re.compile(rf"\?d={keys[0]}&frame=4&d={keys[1]}&frame=4$"))
    shown = [field.input_value() for field in page.locator("#shown input").all()]
    assert shown == [keys[0], "4", keys[1], "4", keys[0]] and page.evaluate("() => window.changes")
    assert page.get_by_role("link", name="Report", exact=True).get_attribute("href").endswith(page.url.split("?")[1])

    # Panning the right eye to its left edge takes the left eye to its right edge.
    press(page, "Shift+ArrowLeft " * 16)
    wait_for_grey(page, 22, x=0.75)
    wait_for_grey(page, 142, ".pane:not(.active) .picture", x=0.25)
    assert not page.evaluate(_GREY_AT, [".pane:not(.active) .picture", 0.75, 0.5, 142])

    press(page, "x 0 j")
    expect(page.locator("[data-elapsed]")).to_have_text("0:09 after injection")
    press(page, "ArrowDown")
    expect(page.locator("[data-elapsed]")).to_have_text("1:15 after injection")
    wait_for_grey(page, 220)
    expect(page.locator(".reel-tile[aria-current] .size")).to_have_text("2")
    pages.check_accessibility()
    press(page, "?")
    expect(page.get_by_role("dialog")).to_contain_text("Write a note")
    pages.check_accessibility()
    press(page, "Escape")

    link = f"<a href='?d={keys[0]}&frame=2'>Go</a>"
    page.locator("#panel").evaluate("(panel, html) => panel.insertAdjacentHTML('beforeend', html)", link)
    note = page.locator("#panel textarea")
    expect(note).to_be_visible()
    press(page, "i")
    expect(note).to_be_hidden()
    press(page, "n j k")
    expect(note).to_have_value("jk")
    press(page, "Escape ,")
    wait_for_grey(page, 200)
    page.get_by_role("link", name="Go", exact=True).click()
    wait_for_grey(page, 14)
    assert page.evaluate("() => window.changes"), "The page has been loaded again."


def test_the_filmstrip_keeps_the_b_scan_and_quick_keys_bring_all_four_panes(pages):
    scans = [put(grey(10, eye, day, 5)) for day in ("20240105", "20250105", "20260105") for eye in "RL"]
    page = view(pages, scans[4])
    press(page, "ArrowDown +")
    page.locator(".reel-tile").nth(2).click()
    expect(page.locator(".pane strong")).to_contain_text(["5 Jan 2025"])
    expect(page.locator("[data-position]")).to_have_text("4 of 5")
    expect(page.locator("output")).to_contain_text("Zoom ×1.4")
    press(page, "e p")
    expect(page.locator(".pane abbr")).to_have_text(["OD", "OS", "OD", "OS"])


def test_a_header_stays_with_its_pixels(pages):
    first, slow, last = grey(40, "R", "20240105"), grey(80, "L", "20250105"), grey(120, "R", "20260105")
    put(first, slow, last)
    page = view(pages, first)
    slow_frame = f"**/documents/{row_of(slow).pk}/frames/1"

    def press_and_hold_back(key):
        held = []
        page.route(slow_frame, lambda route: held.append(route), times=1)
        press(page, key)
        # Playwright calls the handler only while it is being asked something.
        wait_until(lambda: page.title() and held)
        return held[0]

    request = press_and_hold_back("j")
    expect(page.locator(".pane strong")).to_contain_text("2024")
    wait_for_grey(page, 40)
    press(page, "j")
    expect(page.locator(".pane strong")).to_contain_text("2026")
    with page.expect_request_finished(lambda finished: finished.url == request.request.url):
        request.continue_()
    wait_for_grey(page, 120)
    expect(page.locator(".pane strong")).to_contain_text("2026")

    # The eye is corrected between the header's answer and the picture's.
    request = press_and_hold_back("k")
    eyes.change(patient_of(slow), [row_of(slow).pk], "R", TESTER)
    request.continue_()
    wait_for_grey(page, 80)
    expect(page.locator(".pane abbr")).to_have_text("OD")

    reassignment.reassign(patient_of(slow), [row_of(slow).pk], Destination(register(patient_id="P2")), TESTER)
    page.evaluate("() => dispatchEvent(new Event('focus'))")
    expect(page.locator(".pane")).to_contain_text("no longer in this patient's record")
    expect(page.locator(".picture")).to_have_count(0)
    page.locator(".reel-tile").last.click()
    wait_for_grey(page, 120)
    expect(page).to_have_url(re.compile(f"d={row_of(last).pk}&"))
    pages.errors[:] = [error for error in pages.errors if "404" not in error]


def spotted(day, background, spots):
    """Return a photograph of the right eye with a white spot at each of these fractions."""
    picture = Image.new("L", (200, 200), background)
    for x, y in spots:
        ImageDraw.Draw(picture).circle((200 * x, 200 * y), 5, 255)
    values = {"ImageLaterality": "R", "StudyDate": day, "PixelSpacing": [0.05, 0.05]}
    return image(200, 200, PixelData=picture.tobytes(), **values)


def test_photographs_are_aligned_marked_and_printed(pages):
    # The second is turned a quarter round, so that only a true alignment brings the last spot to the middle.
    spots = [(0.2, 0.3), (0.8, 0.3), (0.5, 0.8), (0.5, 0.5)]
    turned = [(1.1 - y, x) for x, y in spots]
    earlier, later = put(spotted("20250105", 60, spots[:3])), put(spotted("20260105", 120, turned))
    page = view(pages, later)
    first, second = page.locator(".picture").first, page.locator(".picture").last
    press(page, "b")
    expect(page.locator("#aligning")).to_contain_text("Click a landmark")
    for count in (2, 3):
        for at in range(count):
            page.mouse.click(*place(first, *spots[at]))
            page.mouse.click(*place(second, *turned[at]))
        if count == 2:
            press(page, "Enter")
        expect(page.locator("#blend")).to_contain_text(f"Aligned by {count} points")
        for level in (60, 255):
            wait_for_grey(page, level, "#blend canvas")
        if count == 2:
            page.get_by_role("button", name="Align again").click()
    press(page, "w")
    wait_for_grey(page, 60, "#blend canvas", x=0.45, y=0.62)
    wait_for_grey(page, 120, "#blend canvas", x=0.55, y=0.62)
    pages.check_accessibility()

    press(page, "Escape 2 r")
    drag(page, second, (0.25, 0.5), (0.75, 0.5))
    press(page, "Enter")
    expect(page.locator("text.ruler:not(.draft)")).to_have_text("5.00 mm")
    press(page, "a Space Shift+ArrowRight Shift+ArrowRight Space s")
    expect(page.locator(".reel .of-key-image")).to_have_count(1)
    expect(page.locator(".overlay .by")).to_contain_text(["doctor, "] * 3)
    press(page, "Escape 0 m N e w Enter")
    expect(page.locator(".reel .of-key-image")).to_contain_text("New")
    press(page, "m")
    pages.check_accessibility()
    press(page, "Shift+Tab Shift+Tab Enter")
    expect(page.locator(".marks li")).to_have_count(2)
    assert sorted((mark.kind, mark.label) for mark in Mark.of(patient_of(earlier))) == [
        ("key_image", "New"),
        ("ruler", ""),
    ]

    (sheet,) = pypdfium2.PdfDocument(page.pdf(format="A4"))
    text = sheet.get_textpage().get_text_range()
    assert "Müller, Zoë" in text and "5.00 mm" in text and not re.search("Flicker|Record|Schedule", text)
    boxes = [found.get_bounds() for found in sheet.get_objects([pypdfium2.raw.FPDF_PAGEOBJ_IMAGE])]
    assert [(right - left) / (top - bottom) for left, bottom, right, top in boxes] == pytest.approx([1, 1], rel=0.01)
    # The second fills its column, as its marks do.
    assert boxes[1][2] == pytest.approx(sheet.get_width() - boxes[0][0], abs=2)


def test_four_fields_show_their_plots_without_scrolling(pages):
    for year, eye in product((2025, 2026), "LR"):
        visit = {"PatientName": "Okafor^Samuel", "PatientID": "P3", "StudyDate": f"{year}0105", "StudyTime": "101500"}
        field = measurements.visual_field(visit | {"StudyInstanceUID": new_uid()}, eye, 5, False)
        put(builder.file(field, syntaxes.EXPLICIT_LITTLE))
    query = "&".join(f"d={field.pk}" for field in Instance.objects.all())
    page = pages.open(f"/patients/{Patient.objects.get().pk}/view/?{query}")
    page.wait_for_selector(".workplace[data-ready]")
    for width, height in ((1366, 768), (820, 1180), (1440, 900)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.locator(".sheet").evaluate_all("(all) => all.every((one) => one.scrollHeight <= one.clientHeight)")
        sides = page.locator(".plots figure > svg").evaluate_all("(all) => all.map((plot) => plot.clientHeight)")
        assert len(sides) == 24 and min(sides) > 90
        places = [(eye.bounding_box()["x"], eye.inner_text()) for eye in page.locator(".pane header abbr").all()]
        assert [eye for _, eye in sorted(places)] == ["OD", "OD", "OS", "OS"]

    press(page, "i")
    page.reload()
    page.wait_for_selector(".workplace[data-ready]")
    expect(page.locator("#panel")).to_be_hidden()
