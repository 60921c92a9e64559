"""From a message's bytes to its text."""

import codecs
import re
from collections.abc import Callable

from worklist.hl7.errors import Code, Refusal

# HL7 table 0211 and the names that senders use in its place, without case and punctuation.
_CODECS = {
    **{f"{prefix}8859{n}": f"iso8859-{n}" for n in (*range(2, 10), 15) for prefix in ("", "ISO")},
    # What calls itself Latin-1 is nearly always its Windows superset.
    **dict.fromkeys(("88591", "ISO88591", "LATIN1", "ISOIR100"), "cp1252"),
    **{f"{prefix}{n}": f"cp{n}" for n in range(1250, 1259) for prefix in ("CP", "WINDOWS")},
    **dict.fromkeys(("UNICODEUTF8", "UTF8", "UNICODE", "ISOIR192"), "utf-8"),
    **dict.fromkeys(("GB18030", "GB180302000"), "gb18030"),
    **dict.fromkeys(("ISOIR87", "ISOIR159", "ISOIR6ISOIR87"), "iso2022_jp_2"),
    "ISOIR14": "shift_jis",
    "KSX1001": "euc_kr",
    "BIG5": "big5",
    **dict.fromkeys(("", "ASCII", "ISOIR6", "USASCII"), ""),
}
_WIDE_STARTS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"M\0": "utf-16-le", b"\0M": "utf-16-be"}


def codec_named(name: str) -> str | None:
    """Empty where the name says nothing about other characters than ASCII's."""
    return _CODECS.get(re.sub(r"[^A-Z0-9]", "", name.upper()))


def _header(data: bytes) -> tuple[str, str]:
    """MSH-3.1 and MSH-18."""
    line = re.split(r"[\r\n]", data[:8192].decode("latin-1").lstrip(), maxsplit=1)[0]
    fields = [*line.split(line[3]), *[""] * 18] if len(line) > 4 else [""] * 18
    return fields[2].split(fields[1][:1] or "^")[0].strip(), fields[17]


def decode(data: bytes, charset_of_sender: Callable[[str], str]) -> tuple[str, str]:
    """The text, and the codec that it was in."""
    if not (codec := "utf-8" if data.startswith(codecs.BOM_UTF8) else _WIDE_STARTS.get(data[:2])):
        sender, declared = _header(data)
        if (codec := codec_named(declared)) is None and not (data.isascii() and b"\x1b" not in data):
            raise Refusal(Code.TABLE_VALUE_NOT_FOUND, ("MSH", 1, 18), "This character set is not known.")
        codec = codec or codec_named(charset_of_sender(sender))
    # Text in a Western code page is never valid UTF-8 by chance.
    for candidate in ["utf-8", "cp1252", "latin-1"] if codec in (None, "", "cp1252") else [codec or ""]:
        try:
            return data.decode(candidate).lstrip("\ufeff"), (codec or candidate) if data.isascii() else candidate
        except UnicodeDecodeError:
            continue
    raise Refusal(Code.DATA_TYPE_ERROR, ("MSH", 1, 18), f"The message is not in {codec}.")
