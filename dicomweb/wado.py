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
_SAMPLES = tags.named("SamplesPerPixel")
_PLANAR = tags.named("PlanarConfiguration")
_PHOTOMETRIC = tags.named("PhotometricInterpretation")
# The path of a data set's top level, among the links of `dicom_json.bulk_links`.
_TOP_LEVEL = ""


def _file_offers(stored_syntax: str, is_multipart: bool) -> list[Offer]:
    """Return the forms in which a file that is stored in this transfer syntax can be sent.

    A client that names no syntax gets it uncompressed, or as it is stored if it cannot be decoded (8.7.3.4).
    """
    offers = [Offer(DICOM, is_multipart, stored_syntax, ("*",))]
    if stored_syntax in syntaxes.DECODABLE:
        offers.append(Offer(DICOM, is_multipart, syntaxes.EXPLICIT_LITTLE, ("", "*")))
        offers.append(Offer(DICOM, is_multipart, syntaxes.IMPLICIT_LITTLE))
        offers.append(Offer(DICOM, is_multipart, syntaxes.EXPLICIT_BIG))
    return [*offers, Offer(DICOM, is_multipart, stored_syntax, ("",))]


def _stored_syntaxes(instances: QuerySet[Instance]) -> list[str]:
    return list(instances.order_by().values_list("syntax", flat=True).distinct())


def _file_parts(
    instances: QuerySet[Instance], asked: Sequence[Wish], is_multipart: bool, base: str
) -> Generator[Part, None, None]:
    """Yield each instance as a DICOM file, in the transfer syntax that the client likes best.

    If it cannot be converted to that one, it goes as it is stored, provided that the client accepts that too.
    """

    @cache
    def acceptable_syntaxes(stored_syntax: str) -> list[str]:
        offers = accept.ranked(asked, _file_offers(stored_syntax, is_multipart))
        if not offers:
            raise Problem(406, f"It is stored as {uids.name(stored_syntax)}. Ask with transfer-syntax=*.")
        return list(dict.fromkeys(offer.syntax for offer in offers))

    for instance in in_batches(instances):
        with ExitStack() as stack:
            favourite, *others = acceptable_syntaxes(instance.syntax)
            try:
                data = stack.enter_context(outgoing.opened(instance, [favourite]))
            except NoFittingSyntax:
                if instance.syntax not in others:
                    raise
                data = stack.enter_context(outgoing.opened(instance, [instance.syntax]))
            content_type = f"{DICOM}; transfer-syntax={data.syntax}"
            yield Part(content_type, data.as_file(instance), resources.url_of(base, instance))


def files(instances: QuerySet[Instance], wanted: list[str]) -> Generator[tuple[str, Chunks], None, None]:
    """Yield each file with its Content-Type, in the first of the `wanted` syntaxes that it can have."""
    asked = [Wish(DICOM, is_multipart=False, syntax=syntax, weight=1 / rank) for rank, syntax in enumerate(wanted, 1)]
    return ((part.content_type, part.body) for part in _file_parts(instances, asked, is_multipart=False, base=""))


def single_file(instances: QuerySet[Instance], wanted: list[str]) -> HttpResponseBase:
    """Send the one instance in `instances` as a bare DICOM file, in the first of the `wanted` syntaxes it can have."""
    return responses.streamed((chunk for _, body in files(instances, wanted) for chunk in body), DICOM)


def _best_form(asked: Sequence[Wish], forms: dict[str, list[list[Offer]]]) -> str:
    """Return the name of the form of response that suits the client best, or raise a 406 `Problem`.

    Each form has a list of offers for each kind of instance. It ranks by the kind that it serves worst.
    """
    all_offers = []
    for offers_by_kind in forms.values():
        for offers in offers_by_kind:
            all_offers += offers
    acceptable = accept.ranked(asked, all_offers)

    def best_rank(offers: list[Offer]) -> float:
        return min((acceptable.index(offer) for offer in offers if offer in acceptable), default=inf)

    ranks = {name: max(map(best_rank, offers_by_kind)) for name, offers_by_kind in forms.items() if offers_by_kind}
    best = min(ranks, key=ranks.__getitem__)
    if ranks[best] == inf:
        usual = f"{Offer(DICOM, is_multipart=True)}; transfer-syntax=*"
        raise Problem(406, f"It cannot be given in that form. Ask for {usual}.")
    return best


def retrieve(request: HttpRequest, study: str, series: str = "", instance: str = "") -> HttpResponseBase:
    """Answer a request for a study, a series or an instance, with DICOM files or with only their bulk data."""
    asked = accept.ranges(request)
    base = endpoints.base_url(request)
    instances, version = resources.many(request, study, series, instance, Action.SENT)

    def respond() -> HttpResponseBase:
        stored_syntaxes = _stored_syntaxes(instances)
        forms = {"multipart files": [_file_offers(syntax, is_multipart=True) for syntax in stored_syntaxes]}
        if instance:
            forms["bare file"] = [_file_offers(syntax, is_multipart=False) for syntax in stored_syntaxes]
        if any(wish.is_multipart and wish.pattern != DICOM for wish in asked):
            forms["bulk data"] = bulk.offers_for_all(instances)
        form = _best_form(asked, forms)
        if form == "multipart files":
            return multipart.response(_file_parts(instances, asked, is_multipart=True, base=base), DICOM)
        if form == "bare file":
            parts = _file_parts(instances, asked, is_multipart=False, base=base)
            return responses.streamed((chunk for part in parts for chunk in part.body), DICOM)
        return multipart.response(bulk.of_all(instances, *asked, base=base))

    return responses.cached(request, version, respond)


def metadata(request: HttpRequest, study: str, series: str = "", instance: str = "") -> HttpResponseBase:
    """Answer a request for the metadata of a study, a series or an instance, with links in place of large values."""
    kind = dataset_responses.single_media_type(request) if instance else dataset_responses.media_type(request)
    base = endpoints.base_url(request)
    instances, version = resources.many(request, study, series, instance)

    def respond() -> HttpResponseBase:
        if kind == dataset_responses.XML:
            return dataset_responses.one(next(_metadata_objects(instances, base), "{}"), kind, 200)
        return dataset_responses.many(_metadata_objects(instances, base), kind, base)

    return responses.cached(request, version, respond)


def _corrected_layout(header: DataSet, syntax: str) -> dicom_json.Members:
    """Return the members that must replace a compressed colour image's stored ones, to describe its frames truly."""
    if syntaxes.is_native(syntax) or unsigned_short(header, _SAMPLES) != 3:
        return {}
    layout = frames.corrected(frames.layout_of(header), syntax)
    return {
        _PLANAR: dicom_json.number_member(_PLANAR, layout.planar_configuration),
        _PHOTOMETRIC: dicom_json.text_member(_PHOTOMETRIC, "CS", layout.photometric_interpretation),
    }


def _metadata_objects(instances: QuerySet[Instance], base: str) -> Iterator[str]:
    """Yield each instance's header as a DICOM JSON object, with the index's present values in place of stored ones.

    Neighbours differ in few values, so only those are encoded anew. The other members are reused.
    """
    previous: DataSet = {}
    members: dicom_json.Members = {}
    for series, rows in outgoing.headers_by_series(instances):
        filing = outgoing.filing_of_series(series)
        filing_members = _text_members(filing)
        for row, stored in zip(rows, indexing.read_headers([row.data for row in rows]), strict=True):
            header = outgoing.corrected(stored, row.changed_hands, row.corrected_eye)
            is_alike = header.keys() == previous.keys() and charsets.of(header) is charsets.of(previous)
            links = dicom_json.bulk_links(row.bulk, endpoints.url_of(base, series.study.uid, series.uid, row.uid))
            # A link names its own instance, so a sequence that holds one cannot be reused.
            has_nested_links = bool(links.keys() - {_TOP_LEVEL})
            if not is_alike or has_nested_links:
                previous = {}
                members = {}
            changed = {tag: element for tag, element in header.items() if previous.get(tag) != element}
            members |= dicom_json.members(changed, links | {_TOP_LEVEL: {}}, charsets.of(header))
            previous = {} if has_nested_links else header

            from_index = {tag: member for tag, member in filing_members.items() if filing[tag] or tag in header}
            from_index[tags.SOP_INSTANCE_UID] = dicom_json.text_member(tags.SOP_INSTANCE_UID, "UI", row.uid)
            from_index[tags.SOP_CLASS_UID] = dicom_json.text_member(tags.SOP_CLASS_UID, "UI", row.sop_class_uid)
            from_index[_AVAILABLE_SYNTAX] = dicom_json.text_member(_AVAILABLE_SYNTAX, "UI", row.syntax)
            if row.is_refiled:
                from_index |= _text_members(outgoing.of_new_study(series))
            top_links = links.get(_TOP_LEVEL, {})
            yield dicom_json.joined(members | top_links | from_index | _corrected_layout(header, row.syntax))


def _text_members(texts: dict[int, str]) -> dicom_json.Members:
    """Return a DICOM JSON member for each tag's text, in the VR that the dictionary gives the tag."""
    return {tag: dicom_json.text_member(tag, vrs.implied(tag), text) for tag, text in texts.items()}
