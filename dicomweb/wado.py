"""WADO-RS (PS3.18 section 10.4): instances and their metadata."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from math import inf

from django.db.models import QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from dicomweb import accept, bulk, dataset_responses, dicom_json, endpoints, multipart, resources
from dicomweb.accept import DICOM, Offer, Wish
from dicomweb.endpoints import Problem
from dicomweb.multipart import Part
from forum.access.models import Action
from forum.archive import indexing, outgoing
from forum.archive.errors import NoFittingSyntax
from forum.archive.models import Instance
from forum.db.batches import in_batches
from forum.imaging import charsets, frames, syntaxes, tags, uids, vrs
from forum.imaging.dataset import DataSet, unsigned_short
from forum.web import responses
from forum.web.responses import Chunks

_AVAILABLE_SYNTAX = tags.named("AvailableTransferSyntaxUID")
_SAMPLES, _PLANAR = tags.named("SamplesPerPixel"), tags.named("PlanarConfiguration")
_PHOTOMETRIC = tags.named("PhotometricInterpretation")


def _file_offers(stored: str, is_multipart: bool) -> list[Offer]:
    """Without a wish for a syntax it is uncompressed, or as stored if that cannot be (8.7.3.4)."""
    offers = [Offer(DICOM, is_multipart, stored, ("*",))]
    if stored in syntaxes.DECODABLE:
        offers.append(Offer(DICOM, is_multipart, syntaxes.EXPLICIT_LITTLE, ("", "*")))
        offers += [Offer(DICOM, is_multipart, syntax) for syntax in syntaxes.UNCOMPRESSED[1:]]
    return [*offers, Offer(DICOM, is_multipart, stored, ("",))]


def _stored_syntaxes(instances: QuerySet[Instance]) -> list[str]:
    return list(instances.order_by().values_list("syntax", flat=True).distinct())


def _files(
    instances: QuerySet[Instance], asked: Sequence[Wish], is_multipart: bool, base: str
) -> Generator[Part, None, None]:
    @cache
    def choices(stored: str) -> list[str]:
        offers = accept.ranked(asked, _file_offers(stored, is_multipart))
        if not offers:
            raise Problem(406, f"It is stored as {uids.name(stored)}. Ask with transfer-syntax=*.")
        return list(dict.fromkeys(offer.syntax for offer in offers))

    for instance in in_batches(instances):
        with ExitStack() as stack:
            first, *others = choices(instance.syntax)
            try:
                data = stack.enter_context(outgoing.opened(instance, [first]))
            except NoFittingSyntax:
                if instance.syntax not in others:
                    raise
                data = stack.enter_context(outgoing.opened(instance, [instance.syntax]))
            content_type = f"{DICOM}; transfer-syntax={data.syntax}"
            yield Part(content_type, data.as_file(instance), resources.url_of(base, instance))


def files(instances: QuerySet[Instance], wanted: list[str]) -> Generator[tuple[str, Chunks], None, None]:
    """Yield each file with its Content-Type, in the first of the `wanted` syntaxes that it can have."""
    asked = [Wish(DICOM, False, syntax, 1 / place) for place, syntax in enumerate(wanted, 1)]
    return ((part.content_type, part.body) for part in _files(instances, asked, False, ""))


def single_file(instances: QuerySet[Instance], wanted: list[str]) -> HttpResponseBase:
    return responses.streamed((chunk for _, body in files(instances, wanted) for chunk in body), DICOM)


def _best_way(asked: Sequence[Wish], ways: dict[str, list[list[Offer]]]) -> str:
    """Each way has offers for each kind of instance, and is as good as it is for the kind that it serves worst."""
    order = accept.ranked(asked, [offer for way in ways.values() for offers in way for offer in offers])
    places = {
        name: max(min((order.index(offer) for offer in offers if offer in order), default=inf) for offers in way)
        for name, way in ways.items()
        if way
    }
    best = min(places, key=places.__getitem__)
    if places[best] == inf:
        usual = f"{Offer(DICOM, True)}; transfer-syntax=*"
        raise Problem(406, f"It cannot be given in that form. Ask for {usual}.")
    return best


def retrieve(request: HttpRequest, study: str, series: str = "", instance: str = "") -> HttpResponseBase:
    asked, base = accept.ranges(request), endpoints.base_url(request)
    instances, version = resources.many(request, study, series, instance, Action.SENT)

    def respond() -> HttpResponseBase:
        held = _stored_syntaxes(instances)
        ways = {"files": [_file_offers(stored, True) for stored in held]}
        if instance:
            ways["file"] = [_file_offers(stored, False) for stored in held]
        if any(wish.is_multipart and wish.pattern != DICOM for wish in asked):
            ways["bulk data"] = bulk.offers_for_all(instances)
        way = _best_way(asked, ways)
        if way == "files":
            return multipart.response(_files(instances, asked, True, base), DICOM)
        if way == "file":
            parts = _files(instances, asked, False, base)
            return responses.streamed((chunk for part in parts for chunk in part.body), DICOM)
        return multipart.response(bulk.of_all(instances, *asked, base=base))

    return responses.cached(request, version, respond)


def metadata(request: HttpRequest, study: str, series: str = "", instance: str = "") -> HttpResponseBase:
    kind = dataset_responses.single_media_type(request) if instance else dataset_responses.media_type(request)
    base = endpoints.base_url(request)
    instances, version = resources.many(request, study, series, instance)

    def respond() -> HttpResponseBase:
        if kind == dataset_responses.XML:
            return dataset_responses.one(next(_described(instances, base), "{}"), kind, 200)
        return dataset_responses.many(_described(instances, base), kind, base)

    return responses.cached(request, version, respond)


def _corrected_layout(header: DataSet, syntax: str) -> dicom_json.Members:
    """Return the attributes that must differ from the stored ones, for the frames to be as they say."""
    if syntaxes.is_native(syntax) or unsigned_short(header, _SAMPLES) != 3:
        return {}
    layout = frames.corrected(frames.layout_of(header), syntax)
    return {
        _PLANAR: dicom_json.number_member(_PLANAR, layout.planar_configuration),
        _PHOTOMETRIC: dicom_json.text_member(_PHOTOMETRIC, "CS", layout.photometric_interpretation),
    }


def _described(instances: QuerySet[Instance], base: str) -> Iterator[str]:
    """Neighbours differ in a few values, so only those are written anew."""
    before: DataSet = {}
    members: dicom_json.Members = {}
    for series, rows in outgoing.headers_by_series(instances):
        filed = outgoing.filing_of_series(series)
        shared = {tag: dicom_json.text_member(tag, vrs.implied(tag), text) for tag, text in filed.items()}
        for row, stored in zip(rows, indexing.read_headers([row.data for row in rows]), strict=True):
            header = outgoing.corrected(stored, row.changed_hands, row.corrected_eye)
            is_alike = header.keys() == before.keys() and charsets.of(header) is charsets.of(before)
            links = dicom_json.bulk_links(row.bulk, endpoints.url_of(base, series.study.uid, series.uid, row.uid))
            if not is_alike or set(links) - {""}:
                before, members = {}, {}
            changed = {tag: element for tag, element in header.items() if before.get(tag) != element}
            members |= dicom_json.members(changed, links | {"": {}}, charsets.of(header))
            before = {} if set(links) - {""} else header
            own = {tags.SOP_INSTANCE_UID: row.uid, tags.SOP_CLASS_UID: row.sop_class_uid, _AVAILABLE_SYNTAX: row.syntax}
            current = {tag: member for tag, member in shared.items() if filed[tag] or tag in header}
            current |= {tag: dicom_json.text_member(tag, "UI", uid) for tag, uid in own.items()}
            if row.is_refiled:
                moved = outgoing.of_new_study(series)
                current |= {tag: dicom_json.text_member(tag, vrs.implied(tag), text) for tag, text in moved.items()}
            yield dicom_json.joined(members | links.get("", {}) | current | _corrected_layout(header, row.syntax))
