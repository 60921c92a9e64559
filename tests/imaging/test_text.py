import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forum.imaging import charsets, recoding, tags

NAME, PRIVATE = tags.named("PatientName"), 0x04051001
JAPANESE, WITH_KATAKANA = "\\ISO 2022 IR 87", "ISO 2022 IR 13\\ISO 2022 IR 87"
KOREAN, CHINESE = "\\ISO 2022 IR 149", "\\ISO 2022 IR 58"


def jis(text):
    """Return the kanji's seven-bit pairs, without escape sequences."""
    return text.encode("iso2022_jp")[3:-3]


def korean(text):
    return text.encode("cp949")


def chinese(text):
    return text.encode("gbk")


WRITTEN = [
    (CHINESE, b"Zhang^XiaoDong=\x1b$)A%s^\x1b$)A%s=" % (chinese("张"), chinese("小东")), "Zhang^XiaoDong=张^小东="),
    (CHINESE, b"\x1b$)A" + chinese("张^小东"), "张^小东"),
    (CHINESE, b"\x1b$)A%s\x1b(B^\x1b$)A%s\x1b(B" % (chinese("朱"), chinese("镕基")), "朱^镕基"),
    (CHINESE, chinese("张^小东"), "张^小东"),
    (CHINESE, b"\x1b$AUE\x1b(B", "张"),
    ("ISO 2022 IR 58", b"\x1b$)A" + chinese("张^小东"), "张^小东"),
    ("ISO_IR 58", chinese("张^小东"), "张^小东"),
    ("GB18030", "张^小东".encode(), "张^小东"),
    ("GB18030", chinese("张^小东")[:-1] + b" ", "张^小?"),
    (KOREAN, b"Hong=\x1b$)C" + korean("홍^길동"), "Hong=홍^길동"),
    (KOREAN, b"\x1b$)C%s^\x1b$)C%s" % (korean("김"), korean("똠방")), "김^똠방"),
    (KOREAN, korean("Kim=김^똠방"), "Kim=김^똠방"),
    (KOREAN, "홍^길동".encode("iso2022_kr"), "홍^길동"),
    (KOREAN, b"\x1b$(CH+\x1b(B", "홍"),
    (KOREAN, "홍^길동".encode(), "홍^길동"),
    ("ISO_IR 149", korean("홍^길동"), "홍^길동"),
    ("ks_c_5601-1987", korean("김^똠방"), "김^똠방"),
    ("", b"\x1b$)C" + korean("홍^길동"), "홍^길동"),
    ("ISO 2022 IR 100\\ISO 2022 IR 149", korean("Hong^Gildong=홍^길동"), "Hong^Gildong=홍^길동"),
    ("ISO 2022 IR 100\\ISO 2022 IR 149", b"\x1b$)C" + korean("홍^길동"), "홍^길동"),
    ("ISO 2022 IR 100\\ISO 2022 IR 149", b"\xe7^\x1b$)C%s^\xe7" % korean("홍"), "ç^홍^ç"),
    ("ISO 2022 IR 100\\ISO 2022 IR 149", "Größe^Ärger".encode("latin-1"), "Größe^Ärger"),
    ("ISO 2022 IR 100\\ISO 2022 IR 144", b"\x1b-L%s^Zo\xeb" % "Иван".encode("iso8859_5"), "Иван^Zoë"),
    (JAPANESE, b"\x1b$@%s\x1b(J^\x1b$@%s\x1b(J" % (jis("山田"), jis("太郎")), "山田^太郎"),
    (JAPANESE, b"\x1b&@\x1b$(B%s\x1b(H" % jis("山田"), "山田"),
    (JAPANESE, b"\x1b$B%s^\x1b$B%s=\x1b$B%s " % (jis("山田"), jis("太郎"), jis("やまだ")), "山田^太郎=やまだ "),
    (JAPANESE, b"\x1b$B%s^%s=%s^%s" % tuple(map(jis, ("山田", "秀樹", "やまだ", "ひでき"))), "山田^秀樹=やまだ^ひでき"),
    (JAPANESE, b"\x1b$B%s^%s\x1b(B" % (jis("山田"), jis("太郎")), "山田^太郎"),
    (JAPANESE, b"\x1b$B" + jis("修俊"), "修俊"),
    (JAPANESE, b"\x1b$B|b66\x1b(B", "髙橋"),
    (JAPANESE, b"\x1b$B" + jis("山田")[:-1], "山?"),
    (JAPANESE, b"\x1b(IT\x4f@^\x1b(B^Taro", "ﾔﾏﾀﾞ^Taro"),
    (JAPANESE, b"\x1b)I" + "ﾔﾏﾀﾞ^ﾀﾛｳ".encode("cp932"), "ﾔﾏﾀﾞ^ﾀﾛｳ"),
    (JAPANESE, "ﾔﾏﾀﾞ^ﾀﾛｳ=".encode("cp932") + "山田^太郎".encode("iso2022_jp"), "ﾔﾏﾀﾞ^ﾀﾛｳ=山田^太郎"),
    (JAPANESE, "ﾔﾏﾀﾞ".encode("cp932"), "ﾔﾏﾀﾞ"),
    (JAPANESE, "髙橋^太郎".encode("cp932"), "髙橋^太郎"),
    (JAPANESE, "山田^太郎".encode("euc_jp"), "山田^太郎"),
    (JAPANESE, "山田^太郎".encode(), "山田^太郎"),
    (JAPANESE, "丂^山".encode("iso2022_jp_2"), "丂^山"),
    (
        WITH_KATAKANA,
        "ﾔﾏﾀﾞ=".encode("cp932") + "山田^太郎".encode("iso2022_jp") + "=ﾀﾛｳ".encode("cp932"),
        "ﾔﾏﾀﾞ=山田^太郎=ﾀﾛｳ",
    ),
    (JAPANESE + "\\ISO 2022 IR 13", "ｻﾄｳ^ｱｲｺ".encode("cp932"), "ｻﾄｳ^ｱｲｺ"),
    ("ISO_IR 13", "山﨑^ソラ".encode("cp932"), "山﨑^ソラ"),
    ("ISO_IR 13", "山田".encode("iso2022_jp"), "山田"),
    ("ISO_IR 100", "Müller^Zoë".encode(), "Müller^Zoë"),
    ("ISO_IR 100", "Šimek^O’Neil".encode("cp1252"), "Šimek^O’Neil"),
    ("ISO_IR 144", "ХАТА".encode("iso8859_5"), "ХАТА"),
    ("ISO_IR 192", "Roux^André".encode("latin-1"), "Roux^André"),
    ("ISO_IR 192", "Müller^Zoë".encode()[:-1], "Müller^Zo?"),
    (JAPANESE, "ﾀｶﾊｼ^ｹﾝ".encode("cp932"), "ﾀｶﾊｼ^ｹﾝ"),
    (JAPANESE, "ｲｼｶﾜ=".encode("cp932") + "石川".encode("iso2022_jp"), "ｲｼｶﾜ=石川"),
    (WITH_KATAKANA, b"\x1b(I" + "ﾔﾏﾀﾞ^ﾀﾛｳ=".encode("cp932") + "山田".encode("iso2022_jp"), "ﾔﾏﾀﾞ^ﾀﾛｳ=山田"),
    (JAPANESE, "山田".encode("iso2022_jp") + b"^" + jis("太郎"), "山田^太郎"),
    (JAPANESE, b"Yamada^Taro=%s^%s" % (jis("山田"), jis("太郎")), "Yamada^Taro=山田^太郎"),
    (JAPANESE, b"%s^%s" % (jis("山田"), jis("太郎")), "山田^太郎"),
    (JAPANESE, b"DOLE^JANE", "DOLE^JANE"),
    (JAPANESE, b"ABE^KEN;", "ABE^KEN;"),
    (JAPANESE, b"Test#1^Taro", "Test#1^Taro"),
    (JAPANESE, b"\x1b$B" + jis("山田") + b"*", "山田*"),
    (JAPANESE, "Müller^Zoë".encode(), "Müller^Zoë"),
    (KOREAN, b"Kim=\x1b$(C" + korean("김^똠방") + b"=Gil", "Kim=김^똠방=Gil"),
    ("ISO 2022 IR 100\\ISO 2022 IR 149", b"\x1b$)C" + korean("홍^길동A"), "홍^길동A"),
    ("GB18030", chinese("谢^伟"), "谢^伟"),
    ("ISO_IR 144", "Иванов^Юрий".encode(), "Иванов^Юрий"),
    ("ISO_IR 101", "Wałęsa^Łucja".encode(), "Wałęsa^Łucja"),
    ("ISO_IR 101", "Šimek^Žofie".encode("cp1250"), "Šimek^Žofie"),
    ("ISO_IR 101", "Šimek^Žofie".encode("iso8859_2"), "Šimek^Žofie"),
    ("ISO_IR 192", "Müller^Zoë".encode("utf-8-sig"), "Müller^Zoë"),
    ("", "Müller^Zoë".encode()[:-1], "Müller^Zo?"),
    ("ISO_IR 100", "Müller^Zoë".encode()[:-1], "Müller^Zo?"),
    ("ISO_IR 100", "Weiß^André".encode("latin-1"), "Weiß^André"),
    (JAPANESE, "岸田^慶".encode("euc_jp"), "岸田^慶"),
    ("GB18030", chinese("OD眉"), "OD眉"),
    (KOREAN, korean("B체크"), "B체크"),
    ("windows-1251", "Иванов".encode("cp1251"), "Иванов"),
]


@pytest.mark.parametrize(("terms", "value", "text"), WRITTEN, ids=[text for _, _, text in WRITTEN])
def test_a_name_is_read_as_its_instrument_meant_it(terms, value, text):
    assert charsets.named(terms).decode(value, "PN") == text


@pytest.mark.parametrize(("terms", "text"), sorted({(terms, text) for terms, _, text in WRITTEN}))
def test_a_name_that_is_put_back_reads_the_same(terms, text):
    changed = recoding.with_values({tags.SPECIFIC_CHARACTER_SET: ("CS", terms.encode())}, {NAME: text})
    assert charsets.text(changed, NAME, charsets.of(changed)) == text.strip()


PIECES = [b"\x1b$B", b"\x1b(B", b"\x1b$)C", b"\x1b$(D", b"\x1b(I", b"\x1b-A", b"\x1b$A", b"\x0e", b"^", b"\x1b"]


@settings(max_examples=300)
@given(st.sampled_from(WRITTEN), st.lists(st.sampled_from(PIECES) | st.binary(max_size=4), max_size=10))
def test_any_bytes_give_text_that_a_database_can_hold(written, pieces):
    text = charsets.named(written[0]).decode(b"A" + b"".join(pieces), "PN")
    assert text.encode() and "\ufffd" not in text


def keeps_its_character_set(terms, private_value):
    dataset = {tags.SPECIFIC_CHARACTER_SET: ("CS", terms.encode()), PRIVATE: ("UN", private_value)}
    changed = recoding.with_values(dataset, {}, charsets.LATIN1 if terms == charsets.UTF8 else charsets.UTF8)
    assert changed[PRIVATE] == dataset[PRIVATE]
    return charsets.of(changed).terms == terms


@pytest.mark.parametrize("terms", [charsets.LATIN1, charsets.UTF8, JAPANESE, KOREAN, "GB18030"])
def test_private_numbers_do_not_prevent_conversion(terms):
    measurements = [math.pi, 0.1, 1.1, -3.25, 12.8, 23.45, 24.4, 0.00387, 1234.56]
    numbers = [struct.pack(form, number) for number in measurements for form in ("<f", "<d")]
    numbers += [struct.pack("<f", hundredths / 100) for hundredths in range(-2000, 5000)]
    numbers += [
        struct.pack("<I", 1_767_650_000),
        struct.pack("<3f", 1.1, 2.2, 3.3),
        struct.pack("<H", 200),
        struct.pack("<h", -2),
        struct.pack("<i", -70),
    ]
    assert [value for value in numbers if keeps_its_character_set(terms, value)] == []


@pytest.mark.parametrize("terms", [charsets.LATIN1, charsets.UTF8])
@pytest.mark.parametrize("text", ["JOSÉ", "Müll", "Größe 5 µm", "Öl", "Dilaté à 20°"])
def test_private_text_of_unknown_vr_prevents_conversion(terms, text):
    assert keeps_its_character_set(terms, charsets.named(terms).encode(text))


def test_a_private_identifier_does_not_prevent_conversion():
    assert not keeps_its_character_set(charsets.LATIN1, bytes.fromhex("f47ac1ab58cc4372a5678eb2d2c3d479"))


def test_private_asian_text_of_unknown_vr_prevents_conversion():
    assert keeps_its_character_set(KOREAN, korean("오른쪽 눈"))
