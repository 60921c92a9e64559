"""Decompresses pixel data in helper processes, because a native decoder can crash or hang on a bad image."""

import json
import os
import select
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from forum.imaging import syntaxes, tags
from forum.imaging.dataset import Bulk, DataSet, FileSource, items
from forum.imaging.errors import Undecodable

MAX_HELPERS = 4
SECONDS_PER_FRAME = 60

_ICON = tags.named("IconImageSequence")
_ONLY_WHEN_ENCAPSULATED = {
    tags.named("ExtendedOffsetTable"),
    tags.named("ExtendedOffsetTableLengths"),
    tags.named("EncapsulatedPixelDataValueTotalLength"),
}
_slots = threading.BoundedSemaphore(MAX_HELPERS)
_idle: list[subprocess.Popen[bytes]] = []


def decompressed(dataset: DataSet, syntax: str, path: Path, scratch: Path, descriptor: int) -> DataSet:
    """`dataset`, read from `path`, with native pixels. They go into the open, empty file `scratch`."""
    result = {tag: element for tag, element in dataset.items() if tag not in _ONLY_WHEN_ENCAPSULATED}
    if any(_encapsulated(icon) for icon in items(dataset, _ICON)):
        del result[_ICON]  # Optional, and not allowed in this form beside native pixels.
    if not (pixel_data := _encapsulated(dataset)):
        if tags.named("PixelDataProviderURL") in dataset:
            raise Undecodable("The pixels are on another server.")
        return result

    answer = _ask({"path": str(path), "offset": pixel_data.offset, "syntax": syntax, "out": str(scratch)})
    pixels = FileSource(descriptor)
    result[tags.PIXEL_DATA] = ("OW" if answer["bits"] > 8 else "OB", Bulk(pixels, 0, pixels.size))
    result[tags.named("PhotometricInterpretation")] = ("CS", answer["photometric"].encode())
    for keyword, number in answer["numbers"].items():
        result[tags.named(keyword)] = ("US", number.to_bytes(2, "little"))
    if syntax in syntaxes.LOSSY_JPEG:
        result[tags.named("LossyImageCompression")] = ("CS", b"01")
    return result


def _encapsulated(dataset: DataSet) -> Bulk | None:
    value = dataset.get(tags.PIXEL_DATA, ("", b""))[1]
    return value if isinstance(value, Bulk) and value.encapsulated else None


def _start_helper() -> subprocess.Popen[bytes]:
    # Decoders print header values on stderr, and logs must hold no patient data.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "forum.imaging.decoder"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
    )


def _take_helper() -> subprocess.Popen[bytes]:
    while True:
        try:
            helper = _idle.pop()
        except IndexError:
            return _start_helper()
        if helper.poll() is None:
            return helper


def _ask(request: dict[str, Any]) -> dict[str, Any]:
    with _slots:
        helper = _take_helper()
        try:
            answer = _exchange(helper, request)
        except BaseException:
            with helper:
                helper.kill()
            raise
        _idle.append(helper)
    if "error" in answer:
        raise Undecodable(answer["error"])
    return answer


def _exchange(helper: subprocess.Popen[bytes], request: dict[str, Any]) -> dict[str, Any]:
    """The helper writes a space after each frame, as a sign of life, and then a line of JSON."""
    assert helper.stdin and helper.stdout
    helper.stdin.write(json.dumps(request).encode() + b"\n")
    readable = select.poll()
    readable.register(helper.stdout, select.POLLIN)
    line = b""
    while not line.endswith(b"\n"):
        if not readable.poll(SECONDS_PER_FRAME * 1000):
            raise Undecodable(f"Decoding a frame took more than {SECONDS_PER_FRAME} seconds.")
        if not (chunk := os.read(helper.stdout.fileno(), 4096)):
            raise Undecodable("The decoder crashed on this image.")
        line = (line + chunk).lstrip(b" ")
    return dict(json.loads(line))
