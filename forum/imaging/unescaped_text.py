"""Text whose bytes above 127 no escape sequence explains. The declared character sets say what it can be."""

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
_JAPANESE = ("iso2022_jp", "iso2022_jp_2")
MULTIBYTE = {*_JAPANESE, KATAKANA, "euc_jp", "euc_kr", "iso_ir_58", "GBK", "GB18030", "cp950"}
_HIGH_BYTE_IN_A_WORD = re.compile(rb"[A-Za-z][\xa0-\xff]|[\xa0-\xff][A-Za-z]")
_WINDOWS_LEAD_BYTE = re.compile(rb"[\x81-\x9f]")
# Pairs of bytes that are a Japanese sign, kana or common kanji in EUC.
_USUAL_EUC = re.compile(rb"(?:[\0-\x7f]|[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe])*")
_ONLY_KATAKANA = re.compile(rb"[\0-\x7f\xa1-\xdf]*")
_SHORT_UTF8 = re.compile("[\x80-\u07ff]")


def decode(value: bytes, declared: Sequence[str]) -> str:
    """Read the value in the most likely of the `declared` codecs, or else as UTF-8 or Windows-1252."""
    likely = list(_likely_codecs(value, declared))
    for codec in (*likely, "utf-8"):
        text = _whole(value, codec)
        if text is not None:
            return text
    for codec in likely:
        text = _cut_short(value, codec)
        if text is not None:
            return text
    return _whole(value, "cp1252") or value.decode(LATIN1)


def _likely_codecs(value: bytes, declared: Sequence[str]) -> Iterator[str]:
    if _is_plainly_utf8(value, declared):
        yield "utf-8"
    multibyte = [codec for codec in declared if codec in MULTIBYTE]
    # A set with one byte for each letter reads anything, so it must not come first for Asian text.
    is_european = _HIGH_BYTE_IN_A_WORD.search(value) and not _WINDOWS_LEAD_BYTE.search(value)
    for codec in declared if is_european else dict.fromkeys([*multibyte, *declared]):
        if codec in _JAPANESE:
            yield from _japanese_codecs(value, has_katakana=KATAKANA in declared)
        else:
            yield from _WITH_WINDOWS.get(codec, (codec,))


def _is_plainly_utf8(value: bytes, declared: Sequence[str]) -> bool:
    """Whether it is UTF-8 under another set's name. Outside Latin-1, short sequences also occur by chance."""
    text = _whole(value, "utf-8")
    return text is not None and (list(declared) == [LATIN1] or not _SHORT_UTF8.search(text))


def _japanese_codecs(value: bytes, has_katakana: bool) -> tuple[str, ...]:
    """Half-width katakana in pairs also read as EUC, but then mostly as rare kanji."""
    is_katakana = _ONLY_KATAKANA.fullmatch(value) and (has_katakana or not _USUAL_EUC.fullmatch(value))
    return ("shift_jis",) if is_katakana else ("euc_jp", *_WITH_WINDOWS[KATAKANA])


def _whole(value: bytes, codec: str) -> str | None:
    try:
        return value.decode(codec)
    except UnicodeDecodeError:
        return None


def _cut_short(value: bytes, codec: str) -> str | None:
    """Read a value that a length limit cut inside its last character, which becomes a question mark."""
    try:
        text = codecs.getincrementaldecoder(codec)().decode(value.rstrip(b" \0"), final=False)
    except UnicodeDecodeError:
        return None
    # Otherwise it is rather a Latin-1 word that ends in an accented letter.
    return None if text.isascii() else text + "?"
