"""Builds DICOMweb addresses and request bodies, and reads multipart responses."""

import email
import email.policy
import struct


def uids_of(instance):
    return instance.StudyInstanceUID, instance.SeriesInstanceUID, instance.SOPInstanceUID


def url_of(instance, rest=""):
    """Return the WADO path of an instance, followed by `rest`."""
    return "/dicomweb/studies/{}/series/{}/instances/{}".format(*uids_of(instance)) + rest


def related(*files, end=b"--B--\r\n"):
    """Return a STOW body that holds these DICOM files, with the boundary B."""
    return b"".join(b"--B\r\nContent-Type: application/dicom\r\n\r\n" + file + b"\r\n" for file in files) + end


def part(content_type, body, location="", more_headers=""):
    """Return one part of a STOW body with the boundary B."""
    located = f"Content-Location: {location}\r\n" if location else ""
    return f"--B\r\nContent-Type: {content_type}\r\n{located}{more_headers}\r\n".encode() + body + b"\r\n"


def multipart_of(media_type, syntax=""):
    """Return the multipart/related media type for parts of this type and transfer syntax."""
    return f'multipart/related; type="{media_type}"' + (f"; transfer-syntax={syntax}" if syntax else "")


def parts_of(response):
    """Return the headers and the body of each part, as the standard library reads them."""
    assert response.status_code == 200, response.getvalue()
    head = f"Content-Type: {response['Content-Type']}\r\n\r\n".encode()
    message = email.message_from_bytes(head + response.getvalue(), policy=email.policy.compat32)
    return [(one, one.get_payload(decode=True)) for one in message.get_payload()]


def _box(name, *contents):
    return struct.pack(">I4s", 8 + sum(map(len, contents)), name) + b"".join(contents)


def mp4_file():
    """Return an MP4 file whose boxes describe 50 frames of H.264 in two seconds, at 640 by 480 pixels."""
    entry = _box(b"avc1", bytes(24), struct.pack(">HH", 640, 480), bytes(50), _box(b"avcC", bytes([1, 100, 0, 31])))
    table = _box(b"stbl", _box(b"stsd", bytes(8), entry), _box(b"stsz", struct.pack(">8xI", 50)))
    timing = _box(b"mdhd", struct.pack(">12xII", 1000, 2000))
    media = _box(b"mdia", timing, _box(b"hdlr", bytes(8), b"vide"), _box(b"minf", table))
    return _box(b"ftyp", b"isom") + _box(b"mdat", b"frames") + _box(b"moov", _box(b"trak", media))
