import pytest
from django.contrib import admin
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import reverse

from dimse_gateway.models import RefusedCaller
from forum.access.models import Token
from forum.jobs import queue
from forum.nodes.models import Node
from tests.support.objects import image
from tests.support.processes import LOOPBACK, free_port
from tests.support.stored import patient_of, put
from tests.support.wire import RawPeer

HIERARCHY = ["patient", "study", "series", "instance"]


def url(model, page, *arguments):
    return reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_{page}", args=arguments)


def test_every_page_opens_and_keeps_text_as_text(administrator, gateway, device):
    device.store(image(PatientName="<b>Bold^Bob"))
    device.find("STUDY", PatientName="<b>none")
    with RawPeer(gateway.port, "<b>") as stranger:
        stranger.request()
    gateway.settle()
    queue.add("test", "<b>", {})
    Token.issue("<b>", "admin")
    for model in admin.site._registry:
        pages = [url(model, "changelist"), *(url(model, "change", row.pk) for row in model.objects.all()[:1])]
        for page in pages:
            response = administrator.get(page, follow=True)
            assert response.status_code == 200 and "<b>" not in response.text, page


@pytest.mark.parametrize("name", HIERARCHY)
def test_a_list_takes_as_many_queries_for_many_rows_as_for_one(administrator, name):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            administrator.get(f"/admin/archive/{name}/")
        return len(captured)

    put(image())
    administrator.get("/admin/")
    queries()
    few = queries()
    put(*(image(PatientID=str(number)) for number in range(5)))
    assert queries() == few <= 9


@pytest.mark.parametrize("name", HIERARCHY)
@pytest.mark.parametrize("term", ["mül", "Müller, Z", "P1", "A1", "2.25.3"])
def test_search_finds_by_name_id_accession_or_uid(administrator, name, term):
    put(image(AccessionNumber="A1", SOPInstanceUID="2.25.3"), image(PatientID="P2", PatientName="Other^Otto"))
    assert administrator.get(f"/admin/archive/{name}/", {"q": term}).context["cl"].result_count == 1


def test_the_hierarchy_cannot_be_changed(administrator):
    key = patient_of(put(image())).pk
    for page in ("add/", f"{key}/change/", f"{key}/delete/"):
        assert administrator.post(f"/admin/archive/patient/{page}", {"post": "yes"}).status_code == 403


def test_one_click_registers_a_refused_caller(administrator, gateway):
    with RawPeer(gateway.port, "NEW") as peer:
        peer.request()
    gateway.settle()
    administrator.post(reverse("admin:dimse_gateway_register", args=[RefusedCaller.objects.get().pk]))
    with RawPeer(gateway.port, "NEW").associate() as peer:
        assert peer.echo() == 0
    assert Node.objects.get(ae_title="NEW").host == LOOPBACK


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict, "answered the echo"),
        (lambda: {"port": None}, "has no host and port"),
        (lambda: {"port": free_port()}, "Nothing listens at"),
        (lambda: {"ae_title": "TYPO"}, "its AE title is not TYPO"),
    ],
)
def test_echo_says_in_words_what_happened(administrator, receiver, changes, words):
    receiver()
    Node.objects.update(**changes())
    assert (
        words in administrator.post(reverse("admin:dimse_gateway_echo", args=[Node.objects.get().pk]), follow=True).text
    )
