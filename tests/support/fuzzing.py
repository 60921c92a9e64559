"""Wraps each of our parsers as a function of bytes, and supplies seeds for it.

A target returns quietly on bad input. If it raises, it has found a bug.
"""

import gzip
import io
from contextlib import ExitStack, suppress
from datetime import date

from django.db import transaction
from PIL import Image

from dicomweb import compression, dataset_responses, dicom_json, multipart
from dicomweb.endpoints import Problem
from dicomweb.stow_assembly import Assembly
from dicomweb.stow_parts import RequestPart, Role
from dicomweb.stow_spool import Spool
from dimse_gateway import association_items, commands, negotiation, sop_classes
from dimse_gateway.channel import Channel, Context
from dimse_gateway.transport import Ended, Transport
from forum.archive import indexing
from forum.archive.errors import Refused
from forum.archive.storage import files
from forum.demo import clinic, measurements
from forum.imaging import builder, charsets, codestreams, dump, encoder, hashes, mp4, part10, recoding, syntaxes, tags
from forum.imaging.dataset import Bulk, BytesSource
from forum.imaging.errors import Unreadable
from forum.measurements.readers import registry
from tests.support import emr, wire
from tests.support.objects import PHOTOGRAPH, dataset, file_bytes, image
from tests.support.stow import mp4_file, related
from worklist.hl7 import acknowledgments, inbox, mllp


class Trickle:
    """A fake socket that delivers its data in pieces. The first byte sets their size."""

    def __init__(self, data):
        self._step, self._data = (data[:1] or b"\0")[0] * 8 + 1, io.BytesIO(data[1:])

    def recv(self, size):
        return self._data.read(min(size, self._step))

    def recv_into(self, buffer):
        return self._data.readinto(buffer[: self._step])

    def fileno(self):
        return 0

    def __getattr__(self, name):
        return lambda *_: None


def pdus(data):
    """Read the data as a DIMSE connection: an optional association request, and then messages."""
    transport = Transport(Trickle(data), 5)
    with suppress(Ended):
        if data[1:2] == b"\1":
            items, held = bytes(transport.read()[1][negotiation.FIXED_PART :]), {(PHOTOGRAPH, syntaxes.RLE)}
            agreement = negotiation.negotiate.__wrapped__(items, sop_classes.PERMISSIONS, frozenset(held))
            answered = association_items.read(agreement.reply).contexts
            assert answered.keys() == association_items.read(items).contexts.keys(), "A context got no answer."
        channel = Channel(transport, {n: Context(n, "1.2", syntaxes.IMPLICIT_LITTLE) for n in (1, 3, 5)}, 16)
        while message := channel.receive(5):
            channel.command_pdus(message.context, commands.response(message.command, 0))


def headers(data):
    """Parse the data as a DICOM file, and then index, show and re-encode it as the archive would."""
    with (
        suppress(Unreadable, Refused),
        part10.read(BytesSource(part10.PREAMBLE + data), files.scratch_folder()) as file,
    ):
        described = indexing.describe(file.dataset)
        hashes.content_hash(file.dataset)
        try:
            header = indexing.read_header(described.header["data"])
        except Unreadable as error:
            raise AssertionError("A header that was stored cannot be read back.") from error
        dicom_json.joined(dicom_json.members(header))
        list(dump.rows(header))
        registry.read(described.instance["sop_class_uid"], header)
        renamed = recoding.with_values(file.dataset, {tags.named("PatientName"): "Zoë"}, charsets.UTF8)
        encoder.encode(renamed, syntaxes.EXPLICIT_BIG)


def texts(data):
    """Decode a person's name in a character set, and re-encode it. The data is `character set|name`."""
    terms, _, value = data.partition(b"|")
    declared = {tags.SPECIFIC_CHARACTER_SET: ("CS", terms)}
    name = charsets.of(declared).decode(value, "PN")
    name.encode()
    recoding.with_values(declared | {0x04051001: ("UN", value)}, {tags.named("PatientName"): name})


def multiparts(data):
    """Check that a multipart body gives the same parts whether it arrives whole or in pieces."""

    def parts(read):
        found, reader = [], multipart.Reader(read, b"B")
        with suppress(multipart.Malformed):
            found.extend((kind, b"".join(map(bytes, reader.body()))) for kind in reader.parts())
        return found

    assert parts(Trickle(data).recv) == parts(io.BytesIO(data[1:]).read), "The parts depend on how the body was cut."


def metadata(data):
    """Assemble instances from the data as STOW metadata, and parse the files that result."""
    with ExitStack() as stack, suppress(multipart.Malformed):
        assembly = Assembly(Spool(stack), "")
        assembly.add(RequestPart(Role.METADATA, "", iter([data])))
        for name in ("one", "two", "two"):
            assembly.add(RequestPart(Role.BULK_DATA, "", iter([bytes(4)]), name))
        for instance in assembly.instances():
            if not instance.error:
                file = b"".join(instance.chunks)
                with suppress(Unreadable, Refused), part10.read(BytesSource(file), files.scratch_folder()) as parsed:
                    indexing.describe(parsed.dataset)


def streams(data):
    """Read the data as an image codestream, as an MP4 file and as a compressed request body."""
    codestreams.header_of(data)
    codestreams.is_whole_jpeg(data)
    mp4.video_track(Bulk(BytesSource(data), 0, len(data)))
    with suppress(multipart.Malformed, Problem):
        list(compression.Unpacker(1 << 20).unpacked([data[:20], data[20:]]))


def frames(data):
    """Check that an MLLP stream gives the same messages however it is cut into pieces."""

    def messages(sock):
        found = []
        with suppress(mllp.Broken):
            found.extend(mllp.messages(sock))
        return found

    assert messages(Trickle(data)) == messages(Trickle(b"\xff" + data[1:])), (
        "The messages depend on how the stream was cut."
    )


def hl7(data):
    """Apply the data as an HL7 message, roll that back, and build its acknowledgments."""
    with transaction.atomic():
        _, problem, codec, warnings = inbox._take(data, "fuzz")
        transaction.set_rollback(True)
    assert not problem or "unexpected" not in str(problem), "The message met an unexpected error."
    for answer in acknowledgments.answers(inbox._header_of(data, codec), problem, warnings, may_be_enhanced=True):
        answer.encode(codec, "replace")


def _files():
    """Yield DICOM files as seeds for `headers`."""
    nested = [dataset(CodeValue="1", CodeMeaning="Größe", ContentSequence=[dataset(ValueType="NUM")])]
    for syntax in (*syntaxes.UNCOMPRESSED, syntaxes.DEFLATED):
        yield file_bytes(image(syntax=syntax, ReferencedImageSequence=nested))
    yield file_bytes(image(SpecificCharacterSet=["", "ISO 2022 IR 87"], PatientName="Yamada=山田"))
    visit = clinic._visit(0, clinic.PEOPLE[0], date(2026, 1, 5))
    for made in (measurements.acuity(visit, {"R": 1}), measurements.refraction(visit, "AR", {"R": 1})):
        yield builder.file(made, syntaxes.EXPLICIT_LITTLE)
    yield builder.file(made | {"PixelData": builder.encapsulated([b"ab"])}, syntaxes.JPEG_BASELINE)


def _metadata():
    """Yield JSON and XML metadata as seeds for `metadata`."""
    nested = [dataset(CodeMeaning="Größe", FloatingPointValue=[1.5], FrameIncrementPointer=0x00181063)]
    instance = image(2, 2, PixelSpacing=[0.5, 1], ReferencedImageSequence=nested)
    instance.private_block(0x0073, "A maker", create=True).add_new(1, "OB", b"ab")
    for text in (instance.to_json(), instance.to_json(1, lambda element: "one")):
        yield text.encode()
        yield dataset_responses.one(text, dataset_responses.XML, 200).content


def _streams():
    """Yield images, a video and gzip data as seeds for `streams`."""
    for kind in ("JPEG", "JPEG2000"):
        Image.new("RGB", (2, 2)).save(buffer := io.BytesIO(), kind)
        yield buffer.getvalue()
    yield mp4_file()
    yield gzip.compress(b"one" * 50) * 2


def _messages():
    """Yield HL7 messages as seeds for `hl7`."""
    order = ["ORC|NW|N1|||||^^^20260105101500", emr.segment("OBR", f4="OCT^Macula", f15="R", f18="A1", f24="OPT")]
    more = [
        "PV1||O||||||1^Doe^Jo",
        *order,
        "TQ1|||||||202601051015+0100",
        "IPC|A1|R1|2.25.1|S1|OPT",
        "NTE|||a\\X41\\b",
        "ZDS|2.25.2",
    ]
    for kind in ("ADT^A04", "ORM^O01", "OMG^O19", "OMI^O23"):
        yield emr.message(kind, emr.PID, *more, charset="8859/1").encode("latin-1")
    yield from (emr.message(kind, emr.PID, "MRG|P2").encode() for kind in ("ADT^A40", "ADT^A47"))
    listed = "PID|1|E1|R1^^^REGION~P1^^^CLINIC^MR||Müller^Zoë||1960|W"
    yield emr.message("ADT^A39", listed, "MRG|R1^^^REGION~P2^^^CLINIC|||E2", emr.PID, "MRG|P3").encode()
    steps = ["IPC|A1||2.25.1|S1|RAD", "IPC|A1||2.25.1|S2|OP||||CAMERA"]
    statuses = ["ORC|HD|N1", "ORC|RL|N1", "ORC|XO|N1|||IP", "OBR|1|||OCT", steps[0], "ORC|SC|N1|||CM"]
    yield emr.message("OMI^O23", listed, "ORC|NW|N1", "OBR|1|||OCT|||203001051015", *steps, *statuses).encode()
    yield emr.message("SIU^S12", "SCH|1|2|||||OCT||||^^^202601051015", emr.PID, "AIS|1||OCT|202601051015").encode()
    services = ["AIS|1|A|OCT-MACULA|202601051015|||||||OD", "AIS|2|D|FUNDUS|||||||Waitlist"]
    yield emr.message("SIU^S18", "SCH|1||||||||||^^^202601051015", emr.PID, *services).encode()


def _association():
    """Return an association request as a seed for `pdus`."""
    classes = (wire.VERIFICATION, PHOTOGRAPH, "1.2.840.10008.5.1.4.1.2.2.3")
    contexts = (wire.context_item(2 * index + 1, uid, wire.IMPLICIT) for index, uid in enumerate(classes))
    user = wire.item(0x51, bytes(4)) + wire.item(0x52, b"2.25.1") + wire.item(0x53, bytes(4))
    user += wire.role_item(PHOTOGRAPH, 0, 1) + wire.item(0x56, wire.role_item(PHOTOGRAPH, 1, 1)[4:])
    items = wire.APPLICATION_CONTEXT + b"".join(contexts) + wire.item(0x50, user)
    return wire.pdu(1, bytes(68) + items)


# By name: the function, and what gives its seeds.
TARGETS = {
    "pdus": (
        pdus,
        lambda: [
            b"\2" + start + wire.echo_request() + wire.find_request(dataset(PatientID="1"))
            for start in (b"", _association())
        ],
    ),
    "headers": (headers, lambda: [file[132:] for file in _files()]),
    "text": (
        texts,
        lambda: [
            b"ISO 2022 IR 13\\ISO 2022 IR 87|" + "ﾔﾏ=".encode("cp932") + "山田^丂".encode("iso2022_jp_2"),
            b"ISO 2022 IR 100\\ISO 2022 IR 149|" + "홍^길동".encode("iso2022_kr"),
            b"\\ISO 2022 IR 58|\x1b$)A" + "张^小东".encode("gbk"),
        ],
    ),
    "multipart": (multiparts, lambda: [b"\0" + related(b"one", b"\r\n--Btwo")]),
    "metadata": (metadata, lambda: list(_metadata())),
    "streams": (streams, lambda: list(_streams())),
    "mllp": (frames, lambda: [b"\0" + mllp.frame(b"MSH|1") + b"\n" + mllp.frame(b"MSH|2")]),
    "hl7": (hl7, lambda: list(_messages())),
}
