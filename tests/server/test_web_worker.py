"""Tests gunicorn with our worker and one thread, where a client that is never given up on would block the next."""

import os
import socket
import subprocess
import sys
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPResponse

import pytest

from tests.support.processes import LOOPBACK

pytestmark = [pytest.mark.xdist_group("web_worker"), pytest.mark.own_database]

ANSWER_SIZE = 1 << 30
# The worker's own timeouts would make these tests take minutes.
APPLICATION = f"""
import time
from itertools import repeat

from forum.server import web_worker

web_worker.HEADER_SECONDS = 1
web_worker.STALL_SECONDS = 2


def application(environ, start_response):
    if environ["PATH_INFO"] == "/large":
        start_response("200 OK", [("Content-Length", "{ANSWER_SIZE}")])
        return repeat(bytes(1 << 20), {ANSWER_SIZE} >> 20)
    if environ["PATH_INFO"] == "/slow":
        time.sleep(2.5)
    body = environ["wsgi.input"].read()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
"""


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web_worker")
    (folder / "echoing.py").write_text(APPLICATION)
    with socket.create_server((LOOPBACK, 0)) as listener:
        options = ["-k", "forum.server.web_worker.Worker", "--threads", "1", "-b", f"fd://{listener.fileno()}"]
        command = [sys.executable, "-m", "gunicorn", *options, "echoing"]
        environment = os.environ | {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)}
        with subprocess.Popen(command, cwd=folder, env=environment, pass_fds=[listener.fileno()]) as server:
            try:
                yield listener.getsockname()[1]
            finally:
                server.terminate()


@pytest.fixture
def client(port):
    with socket.create_connection((LOOPBACK, port), timeout=20) as connection:
        yield connection


def echoed(port, path="/"):
    with closing(HTTPConnection(LOOPBACK, port, timeout=20)) as connection:
        connection.request("POST", path, b"next in line")
        return connection.getresponse().read()


def bytes_until_closed(client):
    """Count what the server sends. If it keeps the connection open, the client's own timeout fails the test."""
    size = 0
    with suppress(ConnectionResetError):
        while data := client.recv(1 << 20):
            size += len(data)
    return size


def is_closed_within(client, seconds):
    client.settimeout(seconds)
    try:
        bytes_until_closed(client)
    except TimeoutError:
        return False
    return True


def test_a_client_that_never_ends_its_headers_is_dropped(port, client):
    client.sendall(b"GET / HTTP/1.1\r\nHost: archive\r\n")
    assert bytes_until_closed(client) == 0
    assert echoed(port) == b"next in line"


def test_trickling_does_not_extend_the_time_for_the_headers(client):
    client.sendall(b"GET / HTTP/1.1\r\nHost: archive\r\nX-Endless: ")
    with suppress(BrokenPipeError, ConnectionResetError):
        for _ in range(100):
            client.sendall(b"x")
            if is_closed_within(client, 0.2):
                return
        pytest.fail("The connection stayed open for as long as bytes came.")


def test_a_client_that_stalls_in_its_body_is_dropped(port, client):
    client.sendall(b"POST / HTTP/1.1\r\nHost: archive\r\nContent-Length: 100000\r\n\r\nonly the start")
    assert is_closed_within(client, 20)
    assert echoed(port) == b"next in line"


def test_a_client_that_stops_reading_its_answer_is_dropped(port, client):
    client.sendall(b"GET /large HTTP/1.1\r\nHost: archive\r\n\r\n")
    assert client.recv(12) == b"HTTP/1.1 200"
    assert echoed(port) == b"next in line"
    assert bytes_until_closed(client) < ANSWER_SIZE


def test_a_slow_upload_that_keeps_going_outlasts_both_timeouts(client):
    client.sendall(b"POST / HTTP/1.1\r\nHost: archive\r\nContent-Length: 10\r\n\r\n")
    for digit in b"0123456789":
        assert not is_closed_within(client, 0.3)
        client.sendall(bytes([digit]))
    client.settimeout(20)
    response = HTTPResponse(client)
    response.begin()
    assert response.read() == b"0123456789"


def test_a_view_may_take_longer_than_both_timeouts(port):
    assert echoed(port, "/slow") == b"next in line"
