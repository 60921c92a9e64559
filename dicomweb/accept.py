"""Parses Accept headers, and chooses the media type to answer in (PS3.18 section 8.7).

A `Wish` is what the client accepts, and an `Offer` is what we can send. Parameters may come with or without quotes.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache

from django.http import HttpRequest

from dicomweb.endpoints import Problem

MULTIPART = "multipart/related"
DICOM = "application/dicom"
OCTETS = "application/octet-stream"
MAX_RANGES = 100

_ENTRY = re.compile(r'(?:"[^"]*"|[^,"])+')
_PARAMETER = re.compile(r';\s*([\w-]+)\s*=\s*(?:"([^"]*)"|([^;]*))')
_WEIGHT = re.compile(r"[01]?\.\d+|[01]\.?", re.ASCII)


@dataclass(frozen=True, slots=True)
class Offer:
    """One form in which a resource can be sent. In a multipart offer, `media_type` is that of the parts."""

    media_type: str
    is_multipart: bool
    syntax: str = ""
    # The other values of `transfer-syntax` that ask for this syntax: "*", or "" for a wish that names none.
    also_asked_as: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f'{MULTIPART}; type="{self.media_type}"' if self.is_multipart else self.media_type


@dataclass(frozen=True, slots=True)
class Wish:
    """One entry of an Accept header. In a multipart wish, `pattern` is that of the parts."""

    pattern: str
    is_multipart: bool
    syntax: str
    weight: float = 1

    def takes(self, media_type: str) -> bool:
        """Return whether this entry's pattern matches a media type."""
        # Before 2016, some types of frames had an `x-` or a `dicom+` in their name.
        pattern = self.pattern.replace("/x-", "/").replace("image/dicom+rle", "image/dicom-rle")
        return fnmatchcase(media_type, pattern.replace("image/dicom+", "image/").replace("/jpeg-ls", "/jls"))

    def fits(self, offer: Offer) -> bool:
        """Return whether an offer is what this entry asks for, in media type, transfer syntax and use of multipart."""
        takes_anything = self.pattern == "*/*" and not self.is_multipart
        if self.is_multipart != offer.is_multipart and not takes_anything:
            return False
        fits_syntax = not offer.syntax or self.syntax == offer.syntax or self.syntax in offer.also_asked_as
        return fits_syntax and self.takes(offer.media_type)

    @property
    def precision(self) -> tuple[int, bool, bool]:
        """A sort key, higher for a more specific entry: fewer wildcards, then multipart, then a named syntax."""
        return -self.pattern.count("*"), self.is_multipart, self.syntax not in ("", "*")


def parse(text: str) -> tuple[str, dict[str, str]]:
    """Split a media type into its name and its parameters. All names are put in lower case."""
    parameters = {name.lower(): quoted or bare.strip() for name, quoted, bare in _PARAMETER.findall(text)}
    return text.partition(";")[0].strip().lower(), parameters


def weighted(text: str) -> list[tuple[str, dict[str, str], float]]:
    """Return each entry of an Accept or Accept-Encoding header, with its parameters and its q value."""
    entries = []
    for entry in _ENTRY.findall(text)[:MAX_RANGES]:
        name, parameters = parse(entry)
        weight = parameters.get("q", "1")
        entries.append((name, parameters, float(weight) if _WEIGHT.fullmatch(weight) else 1))
    return entries


def ranges(request: HttpRequest) -> tuple[Wish, ...]:
    """Return every entry of the request's Accept header, also those with q=0.

    The `accept` query parameter, which is for links, takes the header's place.
    """
    # An unescaped plus sign arrives as a space.
    in_link = ",".join(filter(None, request.GET.getlist("accept"))).replace("dicom ", "dicom+")
    if in_link:
        return _parse_wishes(in_link, is_in_link=True)
    return _parse_wishes(request.headers.get("Accept", "").strip() or "*/*", is_in_link=False)


@lru_cache(maxsize=64)
def _parse_wishes(text: str, is_in_link: bool) -> tuple[Wish, ...]:
    """Return the entries of an Accept header, or of a link's `accept` parameter."""
    entries = []
    for name, parameters, weight in weighted(text):
        is_multipart = name in (MULTIPART, "multipart/*")
        if is_multipart:
            # Some clients put the syntax inside the quotes of the type.
            name, inner_parameters = parse(parameters.get("type", "*/*"))
            parameters = inner_parameters | parameters
        pattern = "*/*" if name == "*" else name
        entries.append(Wish(pattern, is_multipart, parameters.get("transfer-syntax", ""), weight))
    if is_in_link:
        # A link names only the media type, also of a resource that has several parts (8.3.3.1).
        entries += [Wish(wish.pattern, True, wish.syntax, wish.weight) for wish in entries if not wish.is_multipart]
    return tuple(entries)


def wishes(request: HttpRequest) -> list[Wish]:
    """Return the request's Accept entries without those with q=0, the most wanted first."""
    wanted = [wish for wish in ranges(request) if wish.weight]
    return sorted(wanted, key=lambda wish: (-wish.weight, wish.pattern.count("*")))


def ranked(asked: Sequence[Wish], offers: Iterable[Offer]) -> list[Offer]:
    """Return the acceptable offers, the best first. The most precise entry that fits an offer gives its weight.

    Among equals, the client's order of media types decides, and then the order of the offers.
    """
    types = [(wish.pattern, wish.is_multipart) for wish in asked]
    ranks = {}
    for offer in offers:
        fitting = [wish for wish in asked if wish.fits(offer)]
        wish = max(fitting, key=lambda wish: (wish.precision, wish.weight), default=None)
        if wish and wish.weight:
            ranks[offer] = (-wish.weight, wish.pattern.count("*"), types.index((wish.pattern, wish.is_multipart)))
    return sorted(ranks, key=ranks.__getitem__)


def best(request: HttpRequest, offers: Sequence[Offer]) -> Offer:
    """Return the offer that the client likes best. Raise a 406 `Problem` if it accepts none."""
    acceptable = ranked(ranges(request), offers)
    if acceptable:
        return acceptable[0]
    forms = dict.fromkeys(map(str, offers))
    raise Problem(406, f"This resource comes as {', or '.join(forms)}.")


def choose(request: HttpRequest, *offered: str) -> tuple[str, bool]:
    """Return the media type to answer in, and whether as multipart, for a resource that can be sent either way."""
    offer = best(request, [Offer(name, is_multipart) for is_multipart in (False, True) for name in offered])
    return offer.media_type, offer.is_multipart
