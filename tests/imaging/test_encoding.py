import contextlib
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import charset as pydicom_charset
from pydicom.filereader import read_dataset
from pydicom.uid import UID

from forum.imaging import charsets, encoder, hashes, parser, recoding, syntaxes, tags
from forum.imaging.errors import Unreadable
from tests.support.objects import data_set_bytes, dataset, file_bytes, image

NAME = tags.named("PatientName")


def sample(syntax=syntaxes.EXPLICIT_LITTLE, **values):
    inner = [dataset(CodeValue="x", ReferencedFrameNumber=[1, 2], RedPaletteColorLookupTableDescriptor=[1, 2, 3])]
    inner[0]["RedPaletteColorLookupTableDescriptor"].VR = "US"
    fixed = dict.fromkeys(("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"), "2.25.1")
    return image(syntax=UID(syntax), ReferencedImageSequence=inner, PixelData=bytes(64), **fixed | values)


def parsed(instance):
    return parser.parse(data_set_bytes(file_bytes(instance)), instance.file_meta.TransferSyntaxUID)


@pytest.mark.parametrize("source", syntaxes.UNCOMPRESSED)
@pytest.mark.parametrize("target", syntaxes.UNCOMPRESSED)
def test_values_survive_a_change_of_syntax(source, target):
    ours = parsed(sample(source))
    theirs = read_dataset(
        io.BytesIO(encoder.encode(ours, target)), UID(target).is_implicit_VR, UID(target).is_little_endian
    )
    assert [(e.tag, e.value) for e in theirs] == [(e.tag, e.value) for e in sample()]
    assert hashes.fingerprint(ours) == hashes.fingerprint(parsed(sample(target)))


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 500), st.integers(0, 255)), max_size=5), st.sampled_from(syntaxes.UNCOMPRESSED)
)
def test_damaged_bytes_are_refused_or_read_consistently(changes, syntax):
    data = bytearray(data_set_bytes(file_bytes(sample(syntax))))
    for place, value in changes:
        data[place % len(data)] = value
    with contextlib.suppress(Unreadable):
        read = parser.parse(bytes(data), syntax)
        again = parser.parse(encoder.encode(read, syntaxes.EXPLICIT_LITTLE), syntaxes.EXPLICIT_LITTLE)
        assert again.keys() == {tag for tag in read if not tags.is_group_length(tag)}


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        *(
            (f"{prefix}IR {number}", text)
            for prefix in ("ISO_", "ISO 2022 ")
            for number, text in (
                (100, "Zoë"),
                (101, "Łódź"),
                (109, "Ġużè"),
                (110, "Ķīķis"),
                (144, "Иван"),
                (127, "قباني"),
                (126, "Ζωή"),
                (138, "שרון"),
                (148, "Işıl"),
                (13, "ﾔﾏﾀﾞ"),
                (166, "สมชาย"),
            )
        ),
        ("\\ISO 2022 IR 87", "Yamada^Tarou=山田^太郎"),
        ("\\ISO 2022 IR 159", "丂"),
        ("\\ISO 2022 IR 149", "Hong^Gildong=洪^吉洞=홍^길동"),
        ("GB18030", "王^小东"),
        ("ISO_IR 192", "王^Zoë"),
    ],
)
def test_each_character_set_agrees_with_pydicom(terms, text):
    ours, codecs = charsets.named(terms), pydicom_charset.convert_encodings(terms.split("\\"))
    assert ours.decode(pydicom_charset.encode_string(text, codecs), "LO") == text
    assert pydicom_charset.decode_bytes(ours.encode(text), codecs, {0x5E, 0x3D}) == text


def test_text_is_recoded_only_when_it_must_be():
    latin = parsed(sample(SpecificCharacterSet="ISO_IR 100", StudyDescription="Größe"))
    assert recoding.with_values(latin, {NAME: "Jørn"})[NAME][1] == "Jørn".encode("latin-1")
    recoded = recoding.with_values(latin, {NAME: "Ζωή"})
    assert [recoded[tag][1] for tag in (NAME, tags.named("StudyDescription"))] == ["Ζωή".encode(), "Größe".encode()]


def test_text_of_unknown_vr_keeps_the_character_set():
    instance = sample(syntaxes.IMPLICIT_LITTLE, SpecificCharacterSet="ISO_IR 100")
    instance.private_block(0x0405, "Maker", create=True).add_new(1, "LO", "Gerät")
    changed = recoding.with_values(parsed(instance), {NAME: "Ζ^Zoë"})
    assert (changed[NAME][1], changed[0x04051001][1]) == ("?^Zoë".encode("latin-1"), "Gerät ".encode("latin-1"))
