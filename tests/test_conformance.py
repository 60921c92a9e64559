"""The tables of the conformance statement come from the code's. `make docs` writes them anew."""

import os
import re
from collections import defaultdict
from pathlib import Path

from pydicom.charset import python_encoding
from pydicom.uid import UID_dictionary

from dimse_gateway import sop_classes, statuses
from dimse_gateway.link import providers
from forum.archive import attributes
from forum.imaging import charsets, kinds, syntaxes, tags, uids
from forum.measurements.readers import registry
from forum.media import profiles, records
from worklist import entries

STATEMENT = Path(__file__).parents[1] / "docs" / "conformance.md"


def table(heading, rows):
    lines = [heading.split(" | "), ["---"] * len(heading.split(" | ")), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def in_order(found):
    return sorted(found, key=lambda uid: [int(part) for part in uid.split(".")])


def grouped(pairs):
    groups = defaultdict(list)
    for group, member in pairs:
        groups[group].append(member)
    return groups.items()


def names(tags_or_uids):
    return ", ".join(tags.describe(one) if isinstance(one, int) else uids.name(one) for one in tags_or_uids)


def decodable(uid):
    return "Stored, decompressed and shown" if uid in syntaxes.DECODABLE else "Stored and sent as it is"


def words(error):
    """Return an error class's docstring, or else its name as a sentence."""
    return error.__doc__ or re.sub(r"(?<=.)([A-Z])", lambda match: f" {match[1].lower()}", error.__name__) + "."


def tables():
    eyes = re.compile(re.escape(kinds.STORAGE_ROOT) + r"(77\.1\.5\.|78\.|79\.|8[012]\.|66\.8|104\.1)")
    kinds_of_key = grouped(
        ((one.level.name.title(), one.match.name.lower().replace("_", " ")), one.keyword)
        for one in attributes.ATTRIBUTES.values()
    )
    return {
        "identity": table(
            "Implementation Class UID | Version Name",
            [(uids.IMPLEMENTATION_CLASS_UID, uids.IMPLEMENTATION_VERSION_NAME)],
        ),
        "services": table(
            "SOP class | UID | A node needs",
            [(uids.name(uid), uid, one.permission.removeprefix("may_")) for uid, one in sop_classes._SERVICES.items()],
        ),
        "eye classes": table(
            "SOP class | UID | Numbers are read | DICOMDIR record",
            [
                (uids.name(uid).removesuffix(" Storage"), uid, "yes" * (uid in registry.READERS), records.type_of(uid))
                for uid in in_order(filter(eyes.match, UID_dictionary))
            ],
        ),
        "syntaxes": table(
            "Handling | Transfer syntaxes, after 1.2.840.10008.",
            [
                (how, ", ".join(found))
                for how, found in grouped(
                    (decodable(uid), uid.removeprefix("1.2.840.10008.")) for uid in in_order(syntaxes.STORABLE)
                )
            ],
        ),
        "character sets": ", ".join(
            term
            for term in sorted({*python_encoding, "ISO_IR 203"})
            if term and charsets.spelling(term) in charsets._CODECS
        )
        + "\n",
        "refusals": table(
            "Status | Cause",
            [
                (f"{status:04X}", " ".join(causes))
                for status, causes in sorted(
                    grouped((status, words(error)) for error, status in statuses._FOR_ERROR.items())
                )
            ],
        ),
        "keys": table(
            "Level | Matched as | Keys",
            [(*kind, ", ".join(keys)) for kind, keys in kinds_of_key]
            + [
                (level.name.title(), "sequence", names(found))
                for level, found in grouped((level, tag) for tag, level in attributes.SEQUENCE_LEVELS.items())
            ],
        ),
        "worklist keys": table(
            "Of | Matching keys",
            [
                ("The patient", names(sorted(entries._PATIENT_TAGS))),
                ("The order", names(entries._KEYS)),
                ("The step", names([entries._STATION, *entries._STEP_KEYS])),
            ],
        ),
        "stations": table(
            "Provider | SOP class | Transfer syntaxes",
            [
                (role, uids.name(uid), names(offered))
                for role, classes in providers._TESTED.items()
                for uid, offered in classes.items()
            ],
        ),
        "profiles": table(
            "Profile | Beside explicit VR little endian",
            [(name, names(in_order(one.compressed)) or "None") for name, one in profiles.PROFILES.items()],
        ),
    }


def test_the_statement_has_the_codes_tables():
    text, made = STATEMENT.read_text(), tables()
    block = re.compile(r"<!-- table: ([a-z ]+) -->\n.*?<!-- end -->", re.DOTALL)
    current = block.sub(lambda match: f"<!-- table: {match[1]} -->\n{made[match[1]]}<!-- end -->", text)
    if os.environ.get("WRITE_TABLES"):
        STATEMENT.write_text(text := current)
    assert sorted(block.findall(text)) == sorted(made)
    assert text == current, "Run `make docs`."
