"""Tests the set-up checklist, and the badge for refused devices."""

import re
import socket

import pytest
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import reverse
from playwright.sync_api import expect

from dimse_gateway import listening
from dimse_gateway.models import Gateway, RefusedCaller
from forum.access import setup
from forum.access.models import Token, User
from forum.maintenance.models import Run
from forum.nodes.models import NetworkSettings, Node
from forum.viewer.models import Letterhead
from tests.support.objects import image
from tests.support.peers import Device
from tests.support.processes import LOOPBACK, free_port
from tests.support.stored import put
from tests.support.wire import RawPeer

LOOPBACK_WARNING = "It listens on this computer only"


def call(gateway, title):
    """Ask for an association under this AE title, and wait until the outcome is recorded."""
    with RawPeer(gateway.port, title) as peer:
        peer.request()
    gateway.settle()


def badge(client):
    found = re.search(r'class="count urgent">(\d+)', client.get(reverse("refused_flag")).text)
    return int(found[1]) if found else 0


def done(client):
    return {name for name, evidence in client.get(reverse("checklist")).context["steps"].items() if evidence}


def press(client, button):
    return client.post(reverse(f"admin:dimse_gateway_{button}", args=[RefusedCaller.objects.get().pk]), follow=True)


def test_an_administrator_connects_a_first_device(pages, gateway):
    Node.objects.all().delete()
    page = pages.open("/")
    page.get_by_role("link", name="Set up").click()
    expect(page.locator(".connection code")).to_have_text(["CZMA", "CZMAMWL", LOOPBACK, str(gateway.port)])
    expect(page.get_by_text("0 of 6 done")).to_be_visible()

    call(gateway, "CIRRUS1")
    expect(page.locator("#step-device")).to_contain_text(f"CIRRUS1 at {LOOPBACK} was refused", timeout=30_000)
    refused = page.get_by_role("link", name="Refused 1")
    expect(refused).to_be_visible(timeout=30_000)
    pages.check_accessibility()
    refused.click()
    expect(page.get_by_role("heading", name="Refused callers")).to_be_visible()
    page.wait_for_load_state()
    page.emulate_media(color_scheme="dark")
    pages.check_accessibility()
    page.get_by_role("button", name="Register CIRRUS1").click()
    expect(page.get_by_text("CIRRUS1 is registered")).to_be_visible()
    page.wait_for_load_state()
    expect(page.locator(".flag[hx-get$='shown=0']")).to_be_attached()
    expect(refused).to_be_hidden()
    expect(page.get_by_label("Use TLS")).to_be_hidden()
    pages.check_accessibility()

    page.get_by_label("Main").get_by_role("link", name="Admin").click()
    page.get_by_role("link", name="Set-up checklist 1 of 6 done").click()
    expect(page.locator(".checklist .done")).to_have_count(1)
    Device(gateway.port, "CIRRUS1").store(image())
    expect(page.locator("#step-image")).to_contain_text("An exam from CIRRUS1 is stored.", timeout=30_000)
    expect(page.locator(".checklist .done")).to_have_count(3, timeout=30_000)


def test_the_bar_fits_with_every_badge(pages, gateway):
    put(image(), image(PatientName="Other^Otto", PatientBirthDate="19990101"))
    call(gateway, "STRANGER")
    page = pages.page
    for name, label in {"held_flag": "Held", "station_flag": "Stations"}.items():
        link = f'<a href="/">{label} <span class="count">12</span></a>'
        page.route(f"**{reverse(name)}", lambda route, _, link=link: route.fulfill(body=link, content_type="text/html"))
    pages.open("/status/")
    expect(page.locator(".bar .count")).to_have_count(4)
    for width in (1440, 1366, 1280, 1121, 1024, 820, 768):
        page.set_viewport_size({"width": width, "height": 1000})
        assert page.locator(".bar").bounding_box()["height"] == 50, width
    page.get_by_text("More", exact=True).click()
    expect(page.get_by_label("Main").get_by_role("link", name="Admin")).to_be_visible()


def test_the_new_administrator_lands_on_the_checklist(client, archive):
    form = {"username": "first", "password1": "iris-lens-42", "password2": "iris-lens-42"}
    assert client.post(f"/setup/{setup.new_key()}/", form)["Location"] == reverse("checklist")


def test_it_shows_the_titles_and_the_port_in_use(administrator, gateway):
    NetworkSettings(archive_title="EYES", worklist_title="").save()
    text = administrator.get(reverse("checklist")).text
    assert f"<code>{gateway.port}</code>" in text and "<code>EYES</code>" in text
    assert "CZMA" not in text and LOOPBACK_WARNING in text


def test_a_gateway_on_all_addresses_shows_this_machines(administrator, gateway):
    Gateway.objects.update(host="")
    response = administrator.get(reverse("checklist"), HTTP_HOST="archive.example:8000")
    addresses = response.context["place"].addresses
    assert addresses and not any(map(listening.is_loopback, addresses))
    assert LOOPBACK_WARNING not in response.text and "<code>archive.example</code>" in response.text


def test_a_gateway_that_has_stopped_is_not_shown(administrator):
    Gateway.objects.create(machine=socket.gethostname(), host=LOOPBACK, port=free_port())
    assert "gateway is not running" in administrator.get(reverse("checklist")).text
    Gateway.objects.create(machine="second-host", host="", port=104)
    assert listening.place() == listening.Place(["second-host"], 104, is_loopback_only=False)


def test_steps_are_ticked_only_by_the_real_thing(administrator, gateway, device):
    put(image())
    Letterhead().save()
    Token.issue("emr", "integration")
    User.objects.create_user("gone", role="clinician", is_active=False)
    Run.note(Run.BACKUP, "The disk is full.", is_clean=False)
    call(gateway, "STRANGER")
    assert done(administrator) == {"device"}
    with RawPeer(gateway.port, "DEVICE").associate() as peer:
        peer.echo()
    gateway.settle()
    assert done(administrator) == {"device", "contact"}
    device.store(image())
    User.objects.create_user("doctor", role="clinician")
    Letterhead(name="Eye clinic").save()
    Run.note(Run.BACKUP, "All copied.", is_clean=True)
    assert done(administrator) == {"device", "contact", "image", "people", "letterhead", "backup"}


def test_the_page_is_sent_again_only_when_it_has_changed(administrator, gateway):
    def poll():
        with CaptureQueriesContext(connection) as captured:
            response = administrator.get(reverse("checklist"), {"version": version}, headers={"HX-Request": "true"})
        return response.status_code, len(captured)

    version = administrator.get(reverse("checklist")).context["version"]
    assert poll()[0] == 204
    call(gateway, "FIRST")
    status, few = poll()
    call(gateway, "SECOND")
    Node.objects.create(ae_title="THIRD")
    assert poll() == (status, few) and status == 200


@pytest.mark.parametrize("remedy", ["register", "dismiss", "command"])
def test_the_badge_goes_once_the_device_is_registered_or_dismissed(administrator, gateway, remedy):
    call(gateway, "NEW")
    call(gateway, "NEW")
    assert badge(administrator) == 1
    if remedy == "command":
        call_command("node", "add", "NEW")
    else:
        press(administrator, remedy)
    assert badge(administrator) == 0
    call(gateway, "NEW")
    assert badge(administrator) == 0


def test_a_registered_device_has_a_badge_until_it_gets_in(administrator, gateway):
    Node.objects.update(enabled=False)
    call(gateway, "DEVICE")
    press(administrator, "dismiss")
    Node.objects.update(enabled=True, pinned=True, host="127.0.0.2")
    call(gateway, "DEVICE")
    assert badge(administrator) == 1
    Node.objects.update(pinned=False)
    call(gateway, "DEVICE")
    assert badge(administrator) == 0


def test_registering_tells_of_a_wrong_called_title_and_may_be_pressed_twice(administrator, gateway):
    NetworkSettings(archive_title="EYES", worklist_title="").save()
    call(gateway, "NEW")
    url = reverse("admin:dimse_gateway_register", args=[RefusedCaller.objects.get().pk])
    response = administrator.post(url, {"from_checklist": "1"}, follow=True)
    assert response.redirect_chain == [(reverse("checklist"), 302)]
    assert "but the archive is EYES. Correct that on the device." in response.text
    assert "already been registered" in administrator.post(url, follow=True).text
