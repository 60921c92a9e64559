"""How data format 1 read text, mistakes included. Do not improve it.

Stored content hashes were made from this reading and must stay valid. It also tells which indexed values are
still as they were misread, and which a person has changed.
"""

import re
from functools import lru_cache

from pydicom import charset as pydicom_charset

_DELIMITERS = {ord(character) for character in "\\\r\n\t\f"}
_NAME_DELIMITERS = {ord(character) for character in "\\^="}
_DEFAULT = pydicom_charset.default_encoding


def spelling(term: str) -> str:
    """Return a character set's name without case and punctuation."""
    return re.sub(r"[^A-Z0-9]", "", term.upper())


CODECS = {spelling(term): codec for term, codec in pydicom_charset.python_encoding.items()} | {
    "UTF8": "UTF8",
    "ISO88591": "latin_1",
    "ISOIR203": "iso8859_15",
    "ISO2022IR203": "iso8859_15",
}


@lru_cache(maxsize=64)
def _codecs(terms: str) -> list[str]:
    """Return Python's codec for each character set that a value of Specific Character Set names."""
    return [CODECS.get(spelling(term), _DEFAULT) for term in terms.split("\\")]


def decode(value: bytes, vr: str, terms: str) -> str:
    """Decode a value exactly as data format 1 did. `terms` is the value of Specific Character Set."""
    if b"\x1b" in value:
        text = pydicom_charset.decode_bytes(value, _codecs(terms), _NAME_DELIMITERS if vr == "PN" else _DELIMITERS)
        return value.decode("latin-1") if "\ufffd" in text else text
    if value.isascii():
        return value.decode()
    declared = [codec for codec in _codecs(terms) if codec != _DEFAULT]
    for codec in (*declared[:1], "utf-8", "cp1252"):
        try:
            return value.decode(codec)
        except UnicodeDecodeError:
            continue
    return value.decode("latin-1")
