"""A small S3 server in this process, on loopback, that fails and refuses as real stores do."""

import base64
import hashlib
import hmac
import re
import threading
import zlib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote

from tests.support.processes import LOOPBACK

CUT_SHORT, HUNG_UP = "cut short", "hung up"
GLACIER = (403, "InvalidObjectState")


class FaultyBucket(ThreadingHTTPServer):
    """An S3 server with the one bucket `eyes`, whose attributes say how it fails.

    Like a bucket with Object Lock, it takes no upload without a checksum.
    """

    def __init__(self):
        super().__init__((LOOPBACK, 0), _Handler)
        self.secret = "secret"
        self.endpoint = f"endpoint_url=http://{LOOPBACK}:{self.server_port}&region=us-east-1"
        self.url = f"s3://key:secret@eyes/clinic?{self.endpoint}"
        self.objects, self.checksums, self.parts = {}, {}, {}
        # How reading an object fails until it is written anew: a status with a code, CUT_SHORT or HUNG_UP.
        self.faults = {}
        # The same for each request, whatever it asks. A list is used up, a fault for each request.
        self.outage = None
        self.undeletable = set()
        self.knows_crc32 = False
        self.garbles_uploads = False
        self.requests = []

    def flip_a_bit(self, key):
        """Damage the last byte of a stored object, and return its new content."""
        self.objects[key] = self.objects[key][:-1] + bytes([self.objects[key][-1] ^ 1])
        return self.objects[key]


@contextmanager
def serving(monkeypatch):
    """Run a bucket, with none of the machine's AWS settings, and without boto3's pauses between attempts."""
    for name in ("AWS_PROFILE", "AWS_REQUEST_CHECKSUM_CALCULATION", "AWS_RESPONSE_CHECKSUM_VALIDATION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_CONFIG_FILE", "/dev/null")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", LOOPBACK)
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)
    with FaultyBucket() as bucket:
        thread = threading.Thread(target=bucket.serve_forever, args=[0.01])
        thread.start()
        try:
            yield bucket
        finally:
            bucket.shutdown()
            thread.join()


def _base64(digest):
    return base64.b64encode(digest).decode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def respond(self):
        """Answer any request: with the outage if there is one, and otherwise as S3 would."""
        bucket = self.server
        path, _, query = self.path.partition("?")
        self.key, self.query = unquote(path).removeprefix("/eyes/clinic/"), dict(parse_qsl(query, True))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        bucket.requests.append((self.command, self.key, self.headers))
        outage = bucket.outage
        if isinstance(outage, list):
            outage = outage.pop() if outage else None
        if outage:
            self.fail(outage)
        elif not self.is_signed(path, query):
            self.fail((403, "SignatureDoesNotMatch"))
        elif not bucket.knows_crc32 and re.search(r"x-amz-(sdk-)?checksum|x-amz-trailer", str(self.headers), re.I):
            self.fail((400, "InvalidArgument"))
        elif "list-type" in self.query:
            self.list_objects()
        else:
            {"GET": self.get, "HEAD": self.get, "PUT": self.put, "POST": self.post, "DELETE": self.delete}[
                self.command
            ]()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = respond

    def is_signed(self, path, query):
        """Return whether the request has a valid AWS Signature Version 4."""
        pattern = r"Credential=key/(\S+), SignedHeaders=(\S+), Signature=(\w+)"
        scope, names, signature = re.search(pattern, self.headers["Authorization"]).groups()
        pairs = sorted(pair if "=" in pair else f"{pair}=" for pair in query.split("&") if pair)
        headers = "".join(f"{name}:{self.headers[name]}\n" for name in names.split(";"))
        request = [self.command, path, "&".join(pairs), headers, names, self.headers["x-amz-content-sha256"]]
        digest = hashlib.sha256("\n".join(request).encode()).hexdigest()
        key = f"AWS4{self.server.secret}".encode()
        for text in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{self.headers['x-amz-date']}\n{scope}\n{digest}"]:
            key = hmac.digest(key, text.encode(), "sha256")
        return key.hex() == signature

    def answer(self, status, body=b"", headers=None, is_cut=False):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[:-1] if is_cut else body)
            self.close_connection = is_cut

    def fail(self, fault):
        """Answer with a fault: HUNG_UP, CUT_SHORT, or a status and an S3 error code."""
        if fault == HUNG_UP:
            self.close_connection = True
        elif fault == CUT_SHORT:
            self.answer(200, b"so far", is_cut=True)
        else:
            status, code = fault
            self.answer(status, f"<Error><Code>{code}</Code></Error>".encode() if code else b"")

    def get(self):
        fault, data = self.server.faults.get(self.key), self.server.objects.get(self.key)
        if data is None:
            return self.fail((404, "NoSuchKey"))
        if fault not in (None, CUT_SHORT) and (fault, self.command) != (GLACIER, "HEAD"):
            return self.fail(fault)
        status, headers = 200, {}
        if self.headers["x-amz-checksum-mode"]:
            # Also with a range, as some versions of Ceph do.
            headers["x-amz-checksum-crc32"] = self.server.checksums[self.key]
        if self.headers["Range"]:
            first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            status, data = 206, data[first : last + 1]
        return self.answer(status, data, headers, is_cut=fault == CUT_SHORT)

    def put(self):
        body = self.body + b"!" if self.server.garbles_uploads else self.body
        right = {
            "Content-MD5": _base64(hashlib.md5(body).digest()),
            "x-amz-checksum-crc32": _base64(zlib.crc32(body).to_bytes(4)),
        }
        stated = [name for name in right if name in self.headers]
        if not stated:
            return self.fail((400, "InvalidRequest"))
        if any(self.headers[name] != right[name] for name in stated):
            return self.fail((400, "BadDigest"))
        if "partNumber" in self.query:
            self.server.parts[self.key].append(body)
        else:
            self.keep(body)
        return self.answer(200, headers={"ETag": '"etag"'})

    def post(self):
        if "uploads" in self.query:
            self.server.parts[self.key] = []
        else:
            self.keep(b"".join(self.server.parts.pop(self.key)))
        self.answer(200, b"<Result><UploadId>1</UploadId></Result>")

    def keep(self, data):
        """Store an object with its checksum, and clear its fault."""
        self.server.objects[self.key] = data
        self.server.checksums[self.key] = _base64(zlib.crc32(data).to_bytes(4))
        self.server.faults.pop(self.key, None)

    def delete(self):
        if self.key in self.server.undeletable:
            return self.fail((403, "AccessDenied"))
        (self.server.parts if "uploadId" in self.query else self.server.objects).pop(self.key, None)
        return self.answer(204)

    def list_objects(self):
        keys = [f"clinic/{key}" for key in sorted(self.server.objects)]
        listed = [f"<Contents><Key>{key}</Key></Contents>" for key in keys if key.startswith(self.query["prefix"])]
        self.answer(200, f"<ListBucketResult>{''.join(listed)}</ListBucketResult>".encode())
