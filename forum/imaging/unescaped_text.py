"""Decodes text that has bytes above 127 and no escape sequence, by guessing among the declared character sets."""

import codecs
import re
from collections.abc import Iterator, Sequence

LATIN1 = "latin_1"
KATAKANA = "shift_jis"

# Instruments that run on Windows write its larger code page, under the name of the standard set.
_WITH_WINDOWS = {
    LATIN1: ("cp1252", LATIN1),
    KATAKANA: ("shift_jis", "cp932"),
    "euc_kr": ("euc_kr", "cp949"),
    "iso_ir_58": ("gb18030",),
    "GBK": ("GBK", "gb18030"),
    "iso_ir_166": ("cp874", "iso_ir_166"),
}
# These differ from their standard sets, so they are read only where a byte would be a control character there.
_WINDOWS_NEIGHBOURS = {"iso8859_2": "cp1250", "iso_ir_144": "cp1251", "iso_ir_126": "cp1253", "iso_ir_148": "cp1254"}
JAPANESE = ("iso2022_jp", "iso2022_jp_2")
MULTIBYTE = {*JAPANESE, KATAKANA, "euc_jp", "euc_kr", "iso_ir_58", "GBK", "GB18030", "cp950"}
_HIGH_BYTE_IN_A_WORD = re.compile(rb"[A-Za-z][\xa0-\xff]|[\xa0-\xff][A-Za-z]")
_TWO_ASIAN_LETTERS = re.compile(rb"[\xa0-\xff]{4}")
_CONTROL_BYTE = re.compile(rb"[\x80-\x9f]")
_WINDOWS_LEAD_BYTE = re.compile(rb"[\x81-\x9f]")
# Pairs of bytes that are a Japanese sign, kana or common kanji in EUC.
_USUAL_EUC = re.compile(rb"(?:[\0-\x7f]|[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe])*")
_ONLY_KATAKANA = re.compile(rb"[\0-\x7f\xa1-\xdf]*")
_ACCENTED_WORD = re.compile("[A-Za-z][ß-ž][a-z]|[a-z][ß-ž]|[À-Þ][A-Za-z]{2}|[A-Z]{2}[À-Þ]")
# What no Japanese name has: punctuation, a mark on a letter that takes none, or a small letter in the wrong place.
_NO_KATAKANA_NAME = re.compile("[｡-､ｦ]|(?<![ｳｶ-ﾄﾊ-ﾎ])ﾞ|(?<![ﾊ-ﾎ])ﾟ|(?<![ｷｼﾁﾆﾋﾐﾘﾞﾟ])[ｬ-ｮ]|(?<![ｦ-ﾟ])[ｧ-ｰﾝ]")
# The usual kanji of Japanese names. Many of them have the bytes of two half-width katakana.
_KANJI_OF_NAMES = frozenset(
    "佐藤鈴木高橋田中伊渡辺山本村小林加吉口松井上清水森池阿部石川崎下島前岡長谷後近遠青坂斉福太西金原野竹内和今菅宮"
    "安大酒工横柴丸河久保杉増千古桜新菊地岩尾浜市北南東沢片関根堀服平秋川永黒土屋星吉武荒熊須成栗江五早飯望月浅"
    "郎一二三次花子美恵幸正博隆誠浩健明夫雄男之彦治義信直樹真理由香裕洋智春昭茂進実勇弘修剛愛陽京順節文光秀孝英康"
)
# The characters that take two bytes in UTF-8.
_SHORT_UTF8 = re.compile("[\x80-\u07ff]")
_LAST_EUROPEAN_LETTER = "ž"
# The kana come before it in Unicode.
_FIRST_KANJI = "一"


def decode(value: bytes, declared: Sequence[str]) -> str:
    """Read the value in the most likely of the `declared` codecs, or else as UTF-8 or Windows-1252."""
    if _decode_strictly(value, "utf-8"):
        value = value.removeprefix(codecs.BOM_UTF8)
    elif set(declared) <= {LATIN1}:
        # Latin-1 reads any bytes, so UTF-8 that was cut short must be tried before it.
        text = _decode_cut_short(value, "utf-8")
        if text:
            return text
    likely = list(_likely_codecs(value, declared))
    for codec in (*likely, "utf-8"):
        text = _decode_strictly(value, codec)
        if text is not None:
            return text
    for codec in likely:
        text = _decode_cut_short(value, codec)
        if text is not None:
            return text
    return _decode_strictly(value, "cp1252") or value.decode(LATIN1)


def _likely_codecs(value: bytes, declared: Sequence[str]) -> Iterator[str]:
    """Yield the codecs to try on the value, the likeliest first."""
    if _is_plainly_utf8(value, declared):
        yield "utf-8"
    multibyte = [codec for codec in declared if codec in MULTIBYTE]
    # A set with one byte for each letter reads anything, so it must not come first for Asian text.
    is_asian = _WINDOWS_LEAD_BYTE.search(value) or _TWO_ASIAN_LETTERS.search(value)
    is_european = _HIGH_BYTE_IN_A_WORD.search(value) and not is_asian
    in_order = declared if is_european else dict.fromkeys([*multibyte, *declared])
    for codec in in_order:
        if codec in JAPANESE:
            yield from _japanese_codecs(value, has_katakana=KATAKANA in declared)
        elif codec in _WINDOWS_NEIGHBOURS and _CONTROL_BYTE.search(value):
            yield from (_WINDOWS_NEIGHBOURS[codec], codec)
        else:
            yield from _WITH_WINDOWS.get(codec, (codec,))


def _is_plainly_utf8(value: bytes, declared: Sequence[str]) -> bool:
    """Return whether the value is surely UTF-8, whatever is declared.

    Outside Latin-1, valid two-byte sequences also occur by chance, so their letters must be plausible.
    """
    text = _decode_strictly(value, "utf-8")
    if text is None:
        return False
    if list(declared) == [LATIN1] or not _SHORT_UTF8.search(text):
        return True
    letters = "".join(character for character in text if not character.isascii())
    if not letters.isalpha():
        return False
    if MULTIBYTE.intersection(declared):
        return max(letters) <= _LAST_EUROPEAN_LETTER and bool(_ACCENTED_WORD.search(text))
    # It is no chance if the letters are those of the declared set.
    return any(letters == letters.encode(codec, "replace").decode(codec) for codec in declared)


def _japanese_codecs(value: bytes, has_katakana: bool) -> tuple[str, ...]:
    """Return the codecs to try on Japanese text. `has_katakana` says that half-width katakana are declared."""
    is_katakana = _ONLY_KATAKANA.fullmatch(value) and (has_katakana or not _is_likely_euc(value))
    return ("shift_jis",) if is_katakana else ("euc_jp", *_WITH_WINDOWS[KATAKANA])


def _is_likely_euc(value: bytes) -> bool:
    """Return whether the value is more likely to be EUC-JP than half-width katakana.

    Half-width katakana in pairs also read as EUC, but then as kanji that few names have.
    """
    if not _USUAL_EUC.fullmatch(value):
        return False
    if b"^" not in value or _NO_KATAKANA_NAME.search(value.decode("cp932", "replace")):
        return True
    return is_usual_name(value.decode("euc_jp", "replace"))


def is_usual_name(text: str) -> bool:
    """Return whether most of the Japanese characters are kana, or kanji that many names have."""
    japanese = [character for character in text if not character.isascii()]
    usual_count = sum(character in _KANJI_OF_NAMES or character < _FIRST_KANJI for character in japanese)
    return 2 * usual_count > len(japanese)


def _decode_strictly(value: bytes, codec: str) -> str | None:
    """Decode the value, or return None if any of it is not valid in the codec."""
    try:
        return value.decode(codec)
    except UnicodeDecodeError:
        return None


def _decode_cut_short(value: bytes, codec: str) -> str | None:
    """Decode a value that a length limit cut inside its last character, which becomes a question mark.

    Return None if it does not look like such a value.
    """
    try:
        text = codecs.getincrementaldecoder(codec)().decode(value.rstrip(b" \0"), final=False)
    except UnicodeDecodeError:
        return None
    # If all the rest is ASCII, it is more likely a Latin-1 word that ends in an accented letter.
    return None if text.isascii() else text + "?"
