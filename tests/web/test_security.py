import re
import urllib.request

import pytest
from django.test import Client
from django.urls import URLResolver, get_resolver

from dimse_gateway import scu
from dimse_gateway.requestor import CallFailed
from forum.access import audit
from forum.access.models import NO_RECORD, AuditEvent, User
from forum.nodes.models import Node
from tests.support import emr as hl7
from tests.support.certificates import Authority
from tests.support.named import fill_every_page
from tests.support.objects import image, save
from tests.support.processes import LOOPBACK, free_port, listening_tool
from tests.support.web import Api
from worklist.hl7.models import Hl7Settings

DOCTORS = "clinician admin"
FRONT_DESK, EXAMINERS = f"reception {DOCTORS}", f"technician {DOCTORS}"
STAFF = f"reception technician {DOCTORS}"
PROGRAMS = f"integration {STAFF}"
EVERYONE = f"anonymous {PROGRAMS}"
# The first pattern that fits a path says who may reach it. A path that none fits fails the test.
WHO = {
    r"/(healthz|login/|logout/|setup/1/|admin/login/)": EVERYONE,
    r"/(admin/.*|status/.*|exchange/vna/|exchange/archives/saved/.*|bin/purge/)": "admin",
    r"/metrics": "integration admin",
    r"/(dicomweb/.*|api/v1/(measurements|treatments|instances)/.*)": f"integration {EXAMINERS}",
    r"/api/v1/patients/1/merge/": "clinician integration admin",
    r"/api/v1/(patients/1/check-in|orders/1/(cancel|reinstate))/": f"integration {FRONT_DESK}",
    r"/api/v1/.*": PROGRAMS,
    r"/(|password/|still-here/|launch/?|patients/1/|patients/1/held/|held/flag/)": STAFF,
    r"/schedule/(|week/|today/|orders/1/|patients/1/open/)": STAFF,
    r"/(schedule/.*|patients/1/edit/|held/.*)": FRONT_DESK,
    r"/patients/1/(export|send|merge|keep-apart|reassign|delete|bin|report)/?": DOCTORS,
    r"/patients/1/(.*/add|notes/1/1|panel/note|reviewed)/": DOCTORS,
    r"/patients/1/documents/1/(dicom|file)": DOCTORS,
    r"/(review/|conflicts/|bin/.*|exchange/.*)": DOCTORS,
    r"/(patients/1/.*|import/|corrections/.*|stations/.*)": EXAMINERS,
}


def paths(resolver=None, prefix="/", placeholder="1"):
    """Yield each route, with the placeholder in place of each parameter. `{}` in it stands for the parameter's name."""

    def filled(match):
        return placeholder.replace("{}", match[1] or match[2])

    for entry in (resolver or get_resolver()).url_patterns:
        pattern = re.sub(r"\(\?P<path>.*", "7FE00010", str(entry.pattern)).replace("(?:wado/?)?", "wado")
        route = prefix + re.sub(r"\(\?P<(\w+)>[^)]*\)|<(?:\w+:)?(\w+)>", filled, pattern).strip("^$").replace("/?", "/")
        yield from paths(entry, route, placeholder) if isinstance(entry, URLResolver) else [route]


def test_who_may_reach_each_url(archive):
    clients = {"anonymous": Client(), "integration": Api("integration")}
    for role in STAFF.split():
        (clients.setdefault(role, Client())).force_login(User.objects.create_user(role, role=role))
    wrong = {}
    for path in sorted(set(paths()) - {"/admin/logout/"}):
        expected = set(next(who for pattern, who in WHO.items() if re.fullmatch(pattern, path)).split())
        is_action = path.startswith("/api/") and path.endswith(("merge/", "cancel/", "reinstate/", "check-in/"))
        method = "post" if is_action else "get"
        answers = {role: getattr(client, method)(path) for role, client in clients.items()}
        is_login = path in ("/login/", "/admin/login/")
        reached = {
            role
            for role, answer in answers.items()
            if answer.status_code not in (401, 403) and (is_login or "/login/" not in answer.get("Location", ""))
        }
        # Rows that only the archive may change are closed to administrators too.
        is_closed = (
            not reached and path.startswith("/admin/") and path.endswith(("/add/", "/delete/", "/autocomplete/"))
        )
        if reached != expected and not is_closed:
            wrong[path] = reached ^ expected
    assert wrong == {} and len(set(paths())) > 150


CLIENT = "192.0.2.7"
# If one of these shows nobody, the walk has stopped proving anything about it.
SHOWING_PATIENTS = """
    / /launch /conflicts/ /bin/ /held/ /schedule/ /schedule/today/ /schedule/orders/{key}/ /schedule/register/ /import/
    /patients/{key}/ /patients/{key}/view/ /patients/{key}/merge/ /patients/{key}/documents/{instance_key}/dicom
    /stations/{key}/ /stations/{key}/patients/ /stations/{key}/files/ /exchange/transfers/ /exchange/discs/
    /exchange/vna/ /exchange/archives/ /exchange/archives/{key}/below/ /exchange/archives/retrievals/
    /api/v1/patients/ /api/v1/orders/ /api/v1/orders/{pk}/ /dicomweb/studies/ /dicomweb/studies/{study}/metadata/
    /admin/archive/instance/ /admin/archive/study/{object_id}/change/ /admin/access/auditevent/
    /admin/hl7/loggedmessage/ /admin/hl7/loggedmessage/{object_id}/change/ /admin/dimse_gateway/associationrecord/
""".split()  # noqa: SIM905


def test_every_response_that_shows_a_patient_is_audited(administrator, gateway, emr, tmp_path):
    clinic = fill_every_page(gateway, emr, tmp_path)
    showing, unaudited = set(), []
    for route in sorted(set(paths(placeholder="{{}}")) - {"/admin/logout/"}):
        for method, path, options in clinic.requests(route):
            audit._recent.clear()
            last = AuditEvent.objects.latest("pk").pk
            response = getattr(administrator, method)(path, **options, REMOTE_ADDR=CLIENT)
            body = response.getvalue().decode(errors="replace").lower()
            events = list(AuditEvent.objects.filter(pk__gt=last, actor="admin", address=CLIENT))
            for word, key in clinic.people.items():
                if word in body:
                    showing.add(route)
                    if not any(is_about(event, word, key) for event in events):
                        unaudited.append((method, path, word))
    assert unaudited == []
    assert set(SHOWING_PATIENTS) - showing == set()


def is_about(event, word, key):
    if event.patient_key == NO_RECORD:
        return key is None and (word in event.detail.lower() or event.detail == "Audit trail")
    return event.patient_key == key


def test_pages_have_a_content_security_policy(administrator):
    for path in ("/", "/admin/", "/login/"):
        assert administrator.get(path)["Content-Security-Policy"].startswith("default-src 'self'")


@pytest.fixture
def authority(tmp_path, settings):
    made = Authority(tmp_path)
    settings.TLS_CERT, settings.TLS_CA = made.pem(LOOPBACK), made.path
    return made


def test_dcmtk_stores_over_tls_with_its_own_certificate_only(gateway, authority, tool, tmp_path):
    def store(*options):
        arguments = ("-R", "-aet", "DEVICE", "-aec", "CZMA", LOOPBACK, gateway.port, save(image(1024, 1024), tmp_path))
        return tool("storescu", *options, *arguments, check=False).returncode == 0

    def showing(name):
        return "+tls", authority.pem(name), authority.pem(name), "+cf", authority.path

    anonymous = ("+tla", "+cf", authority.path)
    assert store() and store(*anonymous)
    Node.objects.update(uses_tls=True)
    assert not store() and store(*anonymous)
    Node.objects.update(certificate_name="camera.example")
    assert [store(*how) for how in (anonymous, showing("other.example"), showing("camera.example"))] == [
        False,
        False,
        True,
    ]


def test_we_call_over_tls_and_check_the_name(device, authority, tool, tmp_path):
    port, pem, one = free_port(), authority.pem("pacs.example"), image(2000, 2000)
    node = Node.objects.create(ae_title="PACS", host=LOOPBACK, port=port, uses_tls=True)
    (tmp_path / "got").mkdir()
    with listening_tool(
        [tool.path("storescp"), "+tls", pem, pem, "+cf", authority.path, "-od", tmp_path / "got", port], port
    ):
        with pytest.raises(CallFailed, match="TLS failed: ip address mismatch"):
            scu.echo(node)
        Node.objects.filter(pk=node.pk).update(certificate_name="pacs.example")
        device.store(one)
        assert device.move("PACS", StudyInstanceUID=one.StudyInstanceUID)[-1].Status == 0
    assert next((tmp_path / "got").iterdir()).read_bytes().endswith(one.PixelData)


def test_hl7_over_tls(emr, authority):
    Hl7Settings(requires_tls=True, certificate_name="emr.example").save()
    plain = emr.connect
    for name in (None, "other.example"):
        emr.connect = lambda name=name: (
            authority.context(name).wrap_socket(plain(), server_hostname=LOOPBACK) if name else plain()
        )
        with pytest.raises((AssertionError, OSError)):
            emr.send("ADT^A04", hl7.PID)
    emr.connect = lambda: authority.context("emr.example").wrap_socket(plain(), server_hostname=LOOPBACK)
    assert emr.send("ADT^A04", hl7.PID) == "AA"


def test_https_and_a_private_data_folder(installation, authority):
    installation.data.mkdir(mode=0o755)
    plain = installation.environment
    for setting in ({"FORUM_PUBLIC_URL": "https://eyes.example"}, {"FORUM_TLS_CERT": authority.pem(LOOPBACK)}):
        installation.environment = plain | setting
        installation.forum("check", "--deploy", "--fail-level", "WARNING")
    installation.start(checks=False)
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=authority.context())
    )
    headers = opener.open(f"https://{LOOPBACK}:{installation.http_port}/login/", timeout=60).headers
    assert "Secure" in headers["Set-Cookie"] and "max-age" in headers["Strict-Transport-Security"]
    assert "https://" in installation.output and installation.data.stat().st_mode & 0o777 == 0o700
