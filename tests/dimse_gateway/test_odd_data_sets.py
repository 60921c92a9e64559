"""Tests data sets that disagree with their command, their context or their character set."""

import io
import json
import struct
import zlib

import pytest
from PIL import Image
from pydicom.encaps import encapsulate
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, JPEGBaseline8Bit, RLELossless
from pynetdicom.dsutils import encode

from dimse_gateway.models import AssociationRecord
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.nodes.models import Node
from tests.support.objects import PHOTOGRAPH, RAW_DATA, data_set_bytes, dataset, file_bytes, grey_jpeg, image
from tests.support.peers import model
from tests.support.stored import TESTER, patient_of, put, row_of
from tests.support.stow import url_of
from tests.support.wire import EXPLICIT, IMPLICIT, RawPeer


def photograph(syntax):
    if syntax == RLELossless:
        instance = photograph(EXPLICIT)
        instance.compress(RLELossless, generate_instance_uid=False)
        return instance
    pixels = encapsulate([grey_jpeg(200)]) if syntax == JPEGBaseline8Bit else bytes([200]) * 64
    return image(syntax=syntax, PixelData=pixels, WindowCenter=128, WindowWidth=256)


def stale_meta(syntax, is_implicit=False, is_little=True):
    return encode(dataset(MediaStorageSOPInstanceUID="2.25.5", TransferSyntaxUID=syntax), is_implicit, is_little)


def store(gateway, negotiated, data, instance):
    with RawPeer(gateway.port).associate([(PHOTOGRAPH, negotiated)]) as peer:
        return peer.store(data, instance.SOPInstanceUID, context=1)


def check_it_is_shown_and_sent(api, device, instance, syntax):
    assert row_of(instance).syntax == syntax
    picture = api.get(url_of(instance, "/rendered"), headers={"Accept": "image/png"})
    assert Image.open(io.BytesIO(picture.getvalue())).getpixel((4, 4)) == pytest.approx(200, abs=2)
    (back,) = device.get(StudyInstanceUID=instance.StudyInstanceUID, kinds=[(PHOTOGRAPH, [syntax])]).instances
    assert back.PixelData == instance.PixelData and not back.group_dataset(2)


@pytest.mark.parametrize(
    ("negotiated", "start"),
    [
        (JPEGBaseline8Bit, stale_meta(EXPLICIT)),
        (JPEGBaseline8Bit, stale_meta(IMPLICIT)),
        (EXPLICIT, stale_meta(JPEGBaseline8Bit)),
        (EXPLICIT, stale_meta(ExplicitVRBigEndian)),
        (EXPLICIT, stale_meta("1.2.3.private")),
        (EXPLICIT, bytes(128) + b"DICM" + stale_meta(JPEGBaseline8Bit)),
        (IMPLICIT, stale_meta(JPEGBaseline8Bit, is_implicit=True)),
        (IMPLICIT, stale_meta(DeflatedExplicitVRLittleEndian)),
        (ExplicitVRBigEndian, stale_meta(JPEGBaseline8Bit, is_little=False)),
    ],
    ids=range(9),
)
def test_the_negotiated_syntax_decides_over_a_stale_one(gateway, api, device, negotiated, start):
    instance = photograph(negotiated)
    assert store(gateway, negotiated, start + data_set_bytes(file_bytes(instance)), instance).Status == 0
    check_it_is_shown_and_sent(api, device, instance, negotiated)


def test_a_stale_syntax_inside_a_deflated_data_set_does_not_travel(gateway, device):
    instance = image()
    data = zlib.compress(stale_meta(IMPLICIT) + data_set_bytes(file_bytes(instance)), wbits=-15)
    assert store(gateway, DeflatedExplicitVRLittleEndian, data, instance).Status == 0
    assert device.fetch(instance).encoded == data_set_bytes(file_bytes(instance))


@pytest.mark.parametrize(
    ("negotiated", "real", "start"),
    [
        (EXPLICIT, JPEGBaseline8Bit, stale_meta(JPEGBaseline8Bit)),
        (IMPLICIT, JPEGBaseline8Bit, b""),
        (JPEGBaseline8Bit, EXPLICIT, b""),
        (EXPLICIT, RLELossless, b""),
    ],
    ids=range(4),
)
def test_pixels_that_cannot_be_in_the_negotiated_syntax_decide(gateway, api, device, negotiated, real, start):
    instance = photograph(real)
    assert store(gateway, negotiated, start + data_set_bytes(file_bytes(instance)), instance).Status == 0
    check_it_is_shown_and_sent(api, device, instance, real)


def test_compressed_pixels_of_no_known_kind_are_refused_in_an_uncompressed_syntax(gateway):
    instance = image(syntax=JPEGBaseline8Bit, PixelData=encapsulate([b"secret"]))
    answer = store(gateway, EXPLICIT, data_set_bytes(file_bytes(instance)), instance)
    assert answer.Status == 0xC000 and "pixels are compressed" in answer.ErrorComment


@pytest.mark.parametrize(
    ("keyword", "other", "word"), [("SOPInstanceUID", "2.25.8", "Instance"), ("SOPClassUID", RAW_DATA, "Class")]
)
def test_a_uid_other_than_the_commands_is_stored_with_a_warning(gateway, keyword, other, word):
    named = image(SOPInstanceUID="2.25.7")
    sent = image(**{"SOPInstanceUID": "2.25.7", keyword: other})
    answer = store(gateway, EXPLICIT, data_set_bytes(file_bytes(sent)), named)
    assert (answer.Status, answer.ErrorComment) == (
        0xB007,
        f"The data set has another SOP {word} UID than the command.",
    )
    assert row_of(sent).sop_class_uid == sent.SOPClassUID
    gateway.settle()
    assert f"It is stored as {sent.SOPInstanceUID}" in AssociationRecord.objects.get().notes[0]


@pytest.mark.parametrize(
    ("terms", "written", "name"),
    [
        ("\\ISO 2022 IR 58", b"Zhang=\x1b$)A\xd5\xc5^\x1b$)A\xd0\xa1\xb6\xab", "Zhang=张^小东"),
        ("\\ISO 2022 IR 149", "Kim=김^똠방".encode("cp949"), "Kim=김^똠방"),
        ("\\ISO 2022 IR 87", "Takahashi=髙橋^太郎".encode("cp932"), "Takahashi=髙橋^太郎"),
    ],
)
def test_a_name_in_an_asian_set_is_found_and_is_one_person(api, device, terms, written, name):
    odd = image(SpecificCharacterSet=terms, PatientName=written)
    put(odd, image(PatientName=name))
    assert Patient.objects.get().name == name
    assert [str(one.PatientName) for one in device.find("STUDY", PatientName=name.split("=")[1])] == [name] * 2
    (metadata,) = json.loads(api.get(url_of(odd, "/metadata")).getvalue())
    assert "=".join(metadata["00100010"]["Value"][0].values()) == name
    assert device.fetch(odd).encoded == data_set_bytes(file_bytes(odd))


def with_private_value(value, **values):
    instance = image(syntax=IMPLICIT, **values)
    instance.private_block(0x0405, "MAKER", create=True).add_new(1, "UN", value)
    return instance


def test_a_private_float_does_not_keep_utf8_from_a_latin1_node(device):
    instance = put(with_private_value(struct.pack("<f", 23.45)))
    Node.objects.update(latin1=True)
    back = device.fetch(instance)
    assert (back.SpecificCharacterSet, back.PatientName) == ("ISO_IR 100", "Müller^Zoë")
    assert back[0x04051001].value == struct.pack("<f", 23.45)


@pytest.mark.parametrize("value", [struct.pack("<f", 23.45), "Gerät ".encode("latin-1")])
def test_a_renamed_patient_keeps_every_letter_in_a_query(device, value):
    instance = put(with_private_value(value, SpecificCharacterSet="ISO_IR 100"))
    corrections.edit(patient_of(instance), {"name": "Łukasiewicz^Zoë"}, TESTER)
    keys = dataset(QueryRetrieveLevel="IMAGE", PatientName="")
    keys.private_block(0x0405, "MAKER", create=True).add_new(1, "UN", b"")
    (found,), _ = device.query(model("StudyRoot", "Find"), keys, IMPLICIT)
    assert (found.PatientName, found[0x04051001].value) == ("Łukasiewicz^Zoë", value)


@pytest.mark.parametrize("terms", ["ISO_IR 100", None])
def test_utf8_under_another_name_is_converted_for_a_latin1_node(device, terms):
    instance = put(image(SpecificCharacterSet=terms, PatientName="Müller^Zoë".encode()))
    Node.objects.update(latin1=True)
    back = device.fetch(instance)
    assert (back.SpecificCharacterSet, back.PatientName) == ("ISO_IR 100", "Müller^Zoë")
