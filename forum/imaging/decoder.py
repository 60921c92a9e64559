"""The helper process behind `decompression`. It serves one request a line, and ends when its input does."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels.decoders.base import get_decoder
from pydicom.uid import UID

from forum.imaging import part10, syntaxes, tags, uids, values
from forum.imaging.dataset import DataSet, FileSource, ascii_text, unsigned_short
from forum.imaging.errors import Undecodable

MAX_FRAME_BYTES = 1 << 30
# The length field of Pixel Data has 32 bits.
MAX_TOTAL_BYTES = 0xFFFFFFFE

_NUMBERS = {
    "rows": "Rows",
    "columns": "Columns",
    "samples_per_pixel": "SamplesPerPixel",
    "bits_allocated": "BitsAllocated",
    "bits_stored": "BitsStored",
    "pixel_representation": "PixelRepresentation",
    "planar_configuration": "PlanarConfiguration",
}


def _description(dataset: DataSet) -> dict[str, Any]:
    options: dict[str, Any] = {
        option: unsigned_short(dataset, tags.named(keyword)) or 0 for option, keyword in _NUMBERS.items()
    }
    frames = max(1, int(values.read_integer(ascii_text(dataset, tags.named("NumberOfFrames"))) or 1))
    size = options["rows"] * options["columns"] * options["samples_per_pixel"] * options["bits_allocated"] // 8
    if size > MAX_FRAME_BYTES or size * frames > MAX_TOTAL_BYTES:
        raise Undecodable("The image is too large to be sent uncompressed.")
    photometric = ascii_text(dataset, tags.named("PhotometricInterpretation"))
    return options | {"number_of_frames": frames, "photometric_interpretation": photometric}


def decode(path: str, offset: int, syntax: str, out: str, progress: Callable[[], object]) -> dict[str, Any]:
    with Path(path).open("rb") as source, Path(out).open("r+b") as target:
        with part10.read(FileSource(source.fileno()), Path(out).parent) as file:
            options = _description(file.dataset)
        source.seek(offset)
        # Going from YBR to RGB rounds, so only images that were lossy anyway do.
        as_rgb = syntax in syntaxes.LOSSY_JPEG
        decoder = get_decoder(UID(syntax))
        one: dict[str, Any] = options | {"number_of_frames": 1, "pixel_keyword": "PixelData"}
        count = 0
        for packed in generate_frames(source, number_of_frames=options["number_of_frames"]):
            # Not `iter_array`, which fails where a stream and its header disagree on the sign.
            frame, described = decoder.as_array(encapsulate([packed]), raw=not as_rgb, **one)
            target.write(frame.tobytes())
            photometric, bits = str(described["photometric_interpretation"]), frame.itemsize * 8
            progress()
            if (count := count + 1) == options["number_of_frames"]:
                break
        else:
            raise Undecodable("The pixel data has fewer frames than the header says.")
    numbers = {"BitsAllocated": bits}
    if options["samples_per_pixel"] > 1:
        numbers["PlanarConfiguration"] = 0
    # Decoders return every sample, also where the stream had fewer.
    return {"photometric": photometric.removesuffix("_422"), "bits": bits, "numbers": numbers}


def main() -> None:
    # Native decoders print to standard output, which must not mix with our answers.
    answers = os.dup(1)
    os.dup2(2, 1)
    for line in sys.stdin:
        request = json.loads(line)
        try:
            answer = decode(**request, progress=lambda: os.write(answers, b" "))
        except Undecodable as error:
            answer = {"error": str(error)}
        except OSError as error:
            answer = {"error": f"The decompressed pixels cannot be written: {error.strerror}."}
        except Exception:
            answer = {"error": f"This {uids.name(request['syntax'])} data cannot be decoded."}
        os.write(answers, json.dumps(answer).encode() + b"\n")


if __name__ == "__main__":
    main()
