"""Application profiles (PS3.11 annexes D and H)."""

from collections.abc import Collection
from dataclasses import dataclass

AUTOMATIC = "auto"


@dataclass(frozen=True, slots=True)
class Profile:
    name: str
    label: str
    # Beside explicit VR little endian.
    compressed: frozenset[str]
    capacity: int
    has_udf: bool


def _family(*numbers: int) -> frozenset[str]:
    return frozenset(f"1.2.840.10008.1.2.4.{number}" for number in numbers)


# The smaller of each medium's usual sizes.
_CD, _DVD = 333_000 * 2048, 2_295_104 * 2048

PROFILES = {
    profile.name: profile
    for profile in (
        Profile("STD-GEN-DVD-JPEG", "DVD, with JPEG", _family(50, 51, 70), _DVD, has_udf=True),
        Profile("STD-GEN-DVD-J2K", "DVD, with JPEG 2000", _family(90, 91), _DVD, has_udf=True),
        Profile("STD-GEN-CD", "CD, uncompressed", frozenset(), _CD, has_udf=False),
    )
}
CHOICES = {AUTOMATIC: "DVD, whichever changes least"} | {
    name: f"{one.label} ({name})" for name, one in PROFILES.items()
}


def chosen(name: str, stored: Collection[str]) -> Profile:
    """`stored` are the syntaxes of what is to be exported."""
    return PROFILES.get(name) or max(PROFILES.values(), key=lambda profile: len(profile.compressed & set(stored)))
