"""Tests the real web server behind the nginx block of docs/network.md, with bad requests and renewed certificates."""

import json
import re
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPResponse, HTTPSConnection
from http.cookies import SimpleCookie
from pathlib import Path
from urllib.parse import urlencode, urljoin, urlsplit

import pytest

from forum.management.commands import serve
from forum.server import tls
from tests.support.certificates import Authority
from tests.support.objects import file_bytes, image
from tests.support.processes import CHECKOUT, LOOPBACK, Archive, free_port, listening_tool
from tests.support.stow import related

pytestmark = [pytest.mark.xdist_group("network"), pytest.mark.own_database]

GUIDE = (CHECKOUT / "docs" / "network.md").read_text()
PREFIX = "/archive"
STOW = "multipart/related; boundary=B"
# Another address on loopback, to tell the client from the proxy.
CLIENT = "127.0.0.2"
_PEOPLE = """
from forum.access.models import Token, User
from forum.archive.models import StorageSettings
StorageSettings(min_free_mb=1, max_object_mb=4).save()
User.objects.create_user("doctor", password="iris-lens-42", role="admin")
print(Token.issue("viewer", "admin"))
"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Yield `forum serve`, set up as the guide says for a proxy with a path, and with a certificate for DICOM."""
    folder = tmp_path_factory.mktemp("network")
    made = Archive(folder)
    made.authority, made.public_port = Authority(folder), free_port()
    made.certificate, made.key = folder / "cert.pem", folder / "key.pem"
    for path, content in zip((made.certificate, made.key), made.authority.pair(), strict=True):
        path.write_bytes(content)
    made.environment |= {
        "FORUM_PUBLIC_URL": f"https://{LOOPBACK}:{made.public_port}{PREFIX}",
        "FORUM_TRUSTED_PROXIES": re.search(r"FORUM_TRUSTED_PROXIES=(\S+)", GUIDE)[1],
        "FORUM_TLS_CERT": str(made.certificate),
        "FORUM_TLS_KEY": str(made.key),
        "FORUM_PLAIN_HTTP": "1",
        "WEB_CONCURRENCY": "1",
    }
    port = made.http_port = free_port()
    try:
        made.start(checks=False)
        # What it announces is the proxy's.
        made.http_port = port
        made.bearer = {"Authorization": f"Bearer {made.python_in(_PEOPLE)}"}
        assert made.get("/healthz").status == 200
        yield made
    finally:
        made.stop()


@contextmanager
def another_web_server(served, **environment):
    """Run a second web server on the same archive, with other settings, and yield its port."""
    with socket.create_server((LOOPBACK, 0)) as listener:
        variables = served.environment | {"DJANGO_SETTINGS_MODULE": "forum.settings"} | environment
        options = {"env": variables, "pass_fds": [listener.fileno()], "cwd": served.log.parent}
        with subprocess.Popen(serve.gunicorn(listener), **options) as process:
            try:
                yield listener.getsockname()[1]
            finally:
                process.terminate()


@contextmanager
def nginx(tool, served, folder, upstream_port, location="/"):
    """Run nginx with the guide's block, and with our ports, host name and certificate."""
    (block,) = re.findall(r"```nginx\n(.*?)```", GUIDE, re.DOTALL)
    pem = served.authority.pem(LOOPBACK)
    for written, ours in {
        "listen 443": f"listen {LOOPBACK}:{served.public_port}",
        "127.0.0.1:8000": f"{LOOPBACK}:{upstream_port}",
        "eyes.example.org": LOOPBACK,
        "/etc/ssl/eyes.pem": pem,
        "/etc/ssl/eyes.key": pem,
        "location / ": f"location {location} ",
    }.items():
        assert written in block
        block = block.replace(written, ours)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    files = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds) + f" access_log {folder}/access.log;"
    config = folder / "nginx.conf"
    config.write_text(f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}} http {{ {files} {block} }}")
    with listening_tool([tool.path("nginx"), "-p", folder, "-c", config], served.public_port):
        yield


class Browser:
    """An HTTPS client that keeps cookies and follows redirects, and calls from an address of its own."""

    def __init__(self, served, base):
        self._context, self._cookies, self.base, self.url = served.authority.context(), SimpleCookie(), base, base

    def open(self, link, body=None, headers=None):
        self.url = urljoin(self.url, link)
        assert f"{self.url}/".startswith(f"{self.base}/")
        url = urlsplit(self.url)
        cookie = "; ".join(f"{name}={morsel.value}" for name, morsel in self._cookies.items())
        sent = {"Cookie": cookie, "Origin": f"https://{url.netloc}", "X-Forwarded-For": "192.0.2.66"} | (headers or {})
        connection = HTTPSConnection(url.netloc, timeout=60, context=self._context, source_address=(CLIENT, 0))
        connection.request("POST" if body else "GET", f"{url.path or '/'}?{url.query}", body, sent)
        response = connection.getresponse()
        text = response.read().decode(errors="replace")
        connection.close()
        for line in response.headers.get_all("Set-Cookie", []):
            self._cookies.load(line)
        if response.status in (301, 302):
            return self.open(response.headers["Location"])
        assert response.status == 200, (self.url, text)
        return text


def use_everything(served, base):
    browser, instance = Browser(served, base), image(1200, 1200)
    login = browser.open(f"{base}/schedule")
    token = re.search(r'csrfmiddlewaretoken" value="(\w+)', login)[1]
    form = urlencode({"csrfmiddlewaretoken": token, "username": "doctor", "password": "iris-lens-42"})
    browser.open("", form, {"Content-Type": "application/x-www-form-urlencoded"})
    assert browser.url == f"{base}/schedule/"

    body = related(file_bytes(instance), file_bytes(image(PatientID="P2", PatientName="Other^Otto")))
    stored = json.loads(browser.open(f"{base}/dicomweb/studies", body, {"Content-Type": STOW}))
    assert "Müller" in browser.open(stored["00081199"]["Value"][0]["00081190"]["Value"][0])
    patients = json.loads(browser.open(f"{base}/api/v1/patients/?page_size=1"))
    assert "Other^Otto" in browser.open(patients["next"])
    studies = json.loads(browser.open(f"{base}/api/v1/patients/{patients['results'][0]['id']}/studies/"))
    schema = json.loads(browser.open(f"{base}/api/v1/schema/?format=json"))
    assert [server["url"] for server in schema.get("servers", [{"url": ""}])] == [urlsplit(base).path]

    links = set()
    for page in (base, studies["results"][0]["launch_url"], f"{base}/admin/", f"{base}/api/v1/docs/"):
        links |= set(re.findall(r'(?:href|src|action|hx-get)="(/[^"#]*)', browser.open(page)))
    assert [link for link in links if not f"{link}/".startswith(f"{urlsplit(base).path}/")] == []
    static = [link for link in links if "/static/" in link]
    assert len(static) > 5 and all(browser.open(link) for link in static)

    assert "Müller, Zoë" in browser.open(f"{base}/?q=muller")
    trail = browser.open(f"{base}/admin/access/auditevent/?door__exact=page")
    assert set(re.findall(r'class="field-address">([^<]*)', trail)) == {CLIENT}


@pytest.mark.parametrize("location", ["/", re.search(r"change `location /` to `location (\S+)`", GUIDE)[1]])
def test_the_guides_nginx_works_under_a_path(served, tool, tmp_path, location):
    with nginx(tool, served, tmp_path, served.http_port, location):
        use_everything(served, served.environment["FORUM_PUBLIC_URL"])
        connection = HTTPSConnection(LOOPBACK, served.public_port, timeout=60, context=served.authority.context())
        connection.request("POST", f"{PREFIX}/login/", bytes(3 << 20))
        assert connection.getresponse().status == 413
        connection.close()
    assert "muller" not in (tmp_path / "access.log").read_text()


def test_the_guides_nginx_works_at_the_root(served, tool, tmp_path):
    tool.path("nginx")
    base = f"https://{LOOPBACK}:{served.public_port}"
    with another_web_server(served, FORUM_PUBLIC_URL=base) as port, nginx(tool, served, tmp_path, port):
        use_everything(served, base)


@contextmanager
def started_request(served, path, headers):
    """Send the head of a POST, and yield the socket."""
    lines = [f"POST {path} HTTP/1.1", "Host: x", *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    with socket.create_connection((LOOPBACK, served.http_port), 30) as sock:
        sock.sendall("\r\n".join(lines).encode())
        yield sock


def answer_on(sock):
    response = HTTPResponse(sock)
    response.begin()
    response.read()
    return response


def test_a_large_body_is_not_asked_for_and_not_drained(served):
    headers = {"Content-Length": 100 << 30, "Content-Type": "multipart/form-data; boundary=B", "Expect": "100-continue"}
    logged = served.output
    with started_request(served, "/login/", headers) as sock:
        assert sock.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 413"
        assert answer_on(sock).headers["Connection"] == "close"
        with pytest.raises(ConnectionError):
            for _ in range(100):
                sock.sendall(bytes(1 << 20))
    (line,) = served.output.removeprefix(logged).splitlines()
    assert f"{LOOPBACK}: a request got status 413" in line


def test_a_wanted_body_is_asked_for_and_keeps_the_connection_open(served):
    body = related(file_bytes(image(1200, 1200)))
    headers = served.bearer | {"Content-Length": len(body), "Content-Type": STOW, "Expect": "100-continue"}
    with started_request(served, "/dicomweb/studies", headers) as sock:
        assert sock.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        sock.sendall(body)
        response = answer_on(sock)
    assert (response.status, response.headers["Connection"]) == (200, "keep-alive")


def test_a_chunked_body_is_measured_as_it_comes(served):
    def post(path, body, headers):
        connection = HTTPConnection(LOOPBACK, served.http_port, timeout=60)
        secret = "a" * 32
        sent = {"Content-Type": "application/dicom", "Cookie": f"csrftoken={secret}", "X-CSRFToken": secret}
        connection.request(
            "POST", path, iter([body]), sent | {"Origin": f"https://{LOOPBACK}:{served.public_port}"} | headers
        )
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        return response.status, text

    for path in ("/login/", "/nowhere", "/dicomweb/studies", "/import/"):
        assert post(path, bytes(2 << 20), {})[0] == 413
    for path in ("/api/v1/patients/", "/dicomweb/studies", "/import/"):
        assert post(path, file_bytes(image(2200, 2200)), served.bearer)[0] == 413
    assert "Stored" in post("/import/", file_bytes(image(1500, 1500)), served.bearer)[1]
    assert not list((served.data / "incoming").iterdir())
    with started_request(served, "/login/", {"Transfer-Encoding": "chunked"}) as sock:
        sock.sendall(b"Novak\r\n")
        assert answer_on(sock).status == 400


@pytest.mark.parametrize(
    "head",
    [
        "GET /dicomweb/studies?PatientName=Ida Novak HTTP/1.1",
        "GET /?q=Novak",
        "Novak / HTTP/1.1",
        "GET / HTTP/1.1\r\nHost: x\r\nIda Novak",
        "GET / HTTP/1.1\r\nHost: x\r\nExpect: Novak",
        "GET /?q=Novak HTTP/1.1\r\nHost: x\r\nSCRIPT_NAME: /Novak",
    ],
)
def test_a_request_that_cannot_be_read_is_logged_without_its_words(served, head):
    logged = served.output
    with socket.create_connection((LOOPBACK, served.http_port), 30) as sock:
        sock.sendall(f"{head}\r\n\r\n".encode())
        assert answer_on(sock).status >= 400
    added = served.output.removeprefix(logged)
    assert f"ip={LOOPBACK}" in added and "novak" not in added.lower()


def test_a_renewed_certificate_reaches_every_port_once_it_is_whole(served):
    first = served.certificate.read_bytes()
    with another_web_server(served, FORUM_PLAIN_HTTP="") as web_port:

        def shown():
            return {served.authority.certificate_at(port) for port in (web_port, served.dicom_port, served.hl7_port)}

        assert shown() == {first}
        second, key = served.authority.pair()
        for half in (b"", second[:200], second):
            served.certificate.write_bytes(half)
            assert shown() == {first}
        served.key.write_bytes(key)
        assert shown() == {second}

        third = Path(served.authority.pem(LOOPBACK))
        for path in (served.certificate, served.key):
            path.unlink()
            assert shown() == {second}
            path.symlink_to(third)
        (renewed,) = shown()
        assert renewed in third.read_bytes()


def test_outgoing_calls_and_callers_follow_a_renewed_certificate_and_authority(settings, tmp_path):
    old, new = Authority(tmp_path / "old"), Authority(tmp_path / "new")
    settings.TLS_CERT, settings.TLS_CA = old.pem("ours"), old.path
    peers = {}
    for authority in (old, new):
        server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=authority.path)
        server.load_cert_chain(authority.pem("peer"))
        server.verify_mode = ssl.CERT_REQUIRED
        peers[authority] = server, authority.context("peer")

    def handshake(calling, answering):
        def greeted(secure, sock):
            sock.settimeout(30)
            with suppress(OSError), sock, secure(sock) as secured:
                secured.sendall(b"!")
                return secured.recv(1) == b"!"
            return False

        with ThreadPoolExecutor(2) as pool:
            return all(list(pool.map(greeted, (calling, answering), socket.socketpair())))

    def agreements(authority):
        server, client = peers[authority]
        return [
            handshake(
                lambda sock: tls.connected(sock, "peer"), lambda sock: server.wrap_socket(sock, server_side=True)
            ),
            handshake(
                lambda sock: client.wrap_socket(sock, server_hostname="ours"), lambda sock: tls.accepted(sock, 30)
            ),
        ]

    tls.preload()
    Path(old.path).write_bytes(Path(new.path).read_bytes()[:200])
    assert agreements(old) == [True, True] and agreements(new) == [False, False]
    Path(old.path).write_bytes(Path(new.path).read_bytes())
    Path(settings.TLS_CERT).write_bytes(b"".join(new.pair("ours")))
    assert agreements(new) == [True, True] and agreements(old) == [False, False]
