import io

from PIL import Image
from playwright.sync_api import expect
from pydicom.encaps import encapsulate
from pydicom.uid import JPEG2000Lossless

from tests.support.objects import dataset, image, pdf_bytes
from tests.support.stored import patient_of, put, register


def scan(side, day, fundus):
    line = dataset(ReferencedSOPInstanceUID=fundus.SOPInstanceUID, ReferenceCoordinates=[4, 0, 4, 8])
    shared = dataset(
        PixelMeasuresSequence=[dataset(PixelSpacing=[0.00387, 0.01158])], OphthalmicFrameLocationSequence=[line]
    )
    return image(496, 512, 5, ImageLaterality=side, StudyDate=day, SharedFunctionalGroupsSequence=[shared])


def test_search_view_compare_and_measure(pages):
    fundus = put(image(), image(syntax=JPEG2000Lossless, PixelData=encapsulate([b"scrambled!"])))
    put(*(scan(side, day, fundus) for side in "RL" for day in ("20250105", "20260301")))
    page = pages.open("/")
    page.get_by_role("searchbox").fill("muller 14.2.1960")
    page.locator("#results a.line", has_text="Zoë").click()
    page.locator(".visit").first.locator(".eyes > div").last.get_by_role("link").click()
    page.wait_for_selector(".workplace[data-ready]")
    page.get_by_role("link", name="Both eyes").click()
    page.wait_for_selector(".panes.count-2")
    expect(page.locator(".pane abbr")).to_have_text(["OD", "OS"])
    expect(page.locator(".fundus")).to_have_count(2)
    expect(page.locator("output")).to_have_text(["Depth ×1.9"] * 2)
    page.keyboard.press("ArrowDown")
    expect(page.locator("[data-position]")).to_have_text(["4 of 5"] * 2)

    page.get_by_role("button", name="True proportions").click()
    page.get_by_role("button", name="Ruler").click()
    expect(page.locator("output").first).to_have_text("Drag to measure")
    box = page.locator(".picture").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, middle := box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 3 / 4, middle)
    # Half of 512 columns of 0.01158 mm.
    expect(page.locator("output").first).to_contain_text("2.96 mm")
    page.mouse.up()

    page.get_by_role("link", name="Previous visit").click()
    page.wait_for_selector(".panes.count-4")
    expect(page.locator(".pane strong")).to_contain_text(["5 Jan 2025"] * 2 + ["1 Mar 2026"] * 2)
    page.get_by_role("link", name="Record", exact=True).click()
    page.wait_for_url("**/patients/*/")
    for box in page.get_by_role("checkbox").all()[:2]:
        box.check()
    page.get_by_role("button", name="Compare").click()
    expect(page.locator(".pane")).to_have_count(2)


def test_import(pages, device):
    page = pages.open(f"/patients/{register().pk}/import/")
    Image.new("RGB", (40, 30), "red").save(picture := io.BytesIO(), "JPEG")
    dropped = {"eye.jpg": picture.getvalue(), "notes.txt": b"words", "letter.pdf": pdf_bytes(["red", "blue"])}
    page.locator("[type=file]").set_input_files([{"name": n, "mimeType": "", "buffer": b} for n, b in dropped.items()])
    page.get_by_label("Eye", exact=True).select_option("L")
    page.get_by_role("button", name="Import").click()
    expect(page.locator(".outcome")).to_contain_text(["Stored", "It is not a DICOM, JPEG", "Stored"], timeout=30_000)
    found = device.find("IMAGE", PatientID="P1", ImageLaterality="L", StudyInstanceUID="")
    assert len(found) == 2 and found[0].StudyInstanceUID == found[1].StudyInstanceUID
    page.get_by_role("link", name="Record", exact=True).click()
    page.get_by_role("link", name="letter.pdf").click()
    expect(page.locator("[data-position]")).to_have_text("1 of 2")


def test_each_repair_shows_in_a_dicom_retrieval(pages, device):
    put(image())
    twin = put(image(PatientName="Mueller^Zoe"))
    register(patient_id="P2", name="Other^Otto")

    def name_after(outcome):
        expect(page.locator(".notice.success")).to_contain_text(outcome)
        return device.fetch(twin).PatientName

    page = pages.open("/")
    page.get_by_role("link", name="Conflicts 1").click()
    page.get_by_role("link", name="Same person: merge").click()
    page.get_by_role("button", name="Merge").click()
    assert name_after("Merged") == "Müller^Zoë"
    page.get_by_role("button", name="Undo").click()
    assert name_after("Undone") == "Mueller^Zoe"

    page.get_by_role("checkbox").check()
    page.get_by_role("button", name="Reassign").click()
    page.get_by_label("Find the other patient").fill("otto")
    page.get_by_role("link", name="Other, Otto").click()
    page.get_by_role("button", name="Reassign").click()
    assert name_after("Moved 1 document") == "Other^Otto"
    page.get_by_role("button", name="Undo").click()
    assert name_after("Undone") == "Mueller^Zoe"

    pages.open(f"/patients/{patient_of(twin).pk}/edit/")
    page.get_by_label("Given name").fill("Zara")
    page.get_by_role("button", name="Save").click()
    page.get_by_role("button", name="Same person: save").click()
    assert name_after("Saved") == "Mueller^Zara"

    page.get_by_role("checkbox").check()
    page.get_by_role("button", name="Delete").click()
    expect(page.get_by_text("Nothing is stored here")).to_be_visible()
    pages.open("/bin/").get_by_role("checkbox").check()
    page.get_by_role("button", name="Restore").click()
    assert name_after("Restored") == "Mueller^Zara"
