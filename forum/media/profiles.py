"""Application profiles, which say what a kind of disc may hold (PS3.11 annexes D and H)."""

from collections.abc import Collection
from dataclasses import dataclass

AUTOMATIC = "auto"


@dataclass(frozen=True, slots=True)
class Profile:
    """A kind of disc: the compression that it allows, its size in bytes, and whether it needs a UDF file system."""

    name: str
    label: str
    # The transfer syntaxes that it allows beside explicit VR little endian.
    compressed: frozenset[str]
    capacity: int
    has_udf: bool


def _family(*numbers: int) -> frozenset[str]:
    """Return the UIDs of the JPEG and JPEG 2000 syntaxes with these last numbers."""
    return frozenset(f"1.2.840.10008.1.2.4.{number}" for number in numbers)


_SECTOR = 2048
# The smaller of each medium's usual sizes.
_CD = 333_000 * _SECTOR
_DVD = 2_295_104 * _SECTOR

PROFILES = {
    profile.name: profile
    for profile in (
        Profile("STD-GEN-DVD-JPEG", "DVD, with JPEG", _family(50, 51, 70), _DVD, has_udf=True),
        Profile("STD-GEN-DVD-J2K", "DVD, with JPEG 2000", _family(90, 91), _DVD, has_udf=True),
        Profile("STD-GEN-CD", "CD, uncompressed", frozenset(), _CD, has_udf=False),
    )
}
CHOICES = {AUTOMATIC: "DVD, whichever changes least"} | {
    name: f"{profile.label} ({name})" for name, profile in PROFILES.items()
}


def chosen(name: str, stored: Collection[str]) -> Profile:
    """Return the profile with this name or, for `AUTOMATIC`, the one that allows most of the `stored` syntaxes.

    `stored` are the transfer syntaxes of what is to be exported.
    """
    if name in PROFILES:
        return PROFILES[name]
    return max(PROFILES.values(), key=lambda profile: len(profile.compressed & set(stored)))
