"""WADO-RS (PS3.18 section 10.4): instances and their metadata."""

import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack

from django.db.models import QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from dicomweb import accept, answers, bulk, dicom_json, endpoints, multipart, resources
from dicomweb.accept import DICOM
from dicomweb.endpoints import Problem
from forum import responses
from forum.access.models import Action
from forum.archive import indexing, outgoing
from forum.archive.errors import NoFittingSyntax
from forum.archive.models import Instance
from forum.batches import in_batches
from forum.imaging import charsets, syntaxes, tags, uids, vrs
from forum.imaging.dataset import DataSet
from forum.responses import Chunks

_AVAILABLE_SYNTAX = tags.named("AvailableTransferSyntaxUID")


def _choices(stored: str, wanted: list[str]) -> list[str]:
    """The syntaxes to try. Without a wish it is uncompressed, or as stored if that cannot be (8.7.3.4)."""
    if "*" in wanted or stored in wanted:
        return [stored]
    found = [syntax or syntaxes.EXPLICIT_LITTLE for syntax in wanted if not syntax or syntax in syntaxes.UNCOMPRESSED]
    return found[:1] * (stored in syntaxes.DECODABLE) + [stored] * ("" in wanted)


def files(instances: QuerySet[Instance], wanted: list[str]) -> Generator[tuple[str, Chunks], None, None]:
    for stored in instances.order_by().values_list("syntax", flat=True).distinct():
        if not _choices(stored, wanted):
            raise Problem(406, f"It is stored as {uids.name(stored)}. Ask with transfer-syntax=*.")
    for instance in in_batches(instances):
        with ExitStack() as stack:
            first, *others = _choices(instance.syntax, wanted)
            try:
                data = stack.enter_context(outgoing.opened(instance, [first]))
            except NoFittingSyntax:
                if not others:
                    raise
                data = stack.enter_context(outgoing.opened(instance, others))
            yield f"{DICOM}; transfer-syntax={data.syntax}", data.as_file(instance)


def single_file(instances: QuerySet[Instance], wanted: list[str]) -> HttpResponseBase:
    return responses.streamed((chunk for _, body in files(instances, wanted) for chunk in body), DICOM)


def retrieve(request: HttpRequest, study: str, series: str = "", instance: str = "") -> HttpResponseBase:
    wishes = [wish for wish in accept.wishes(request) if wish.takes(DICOM)]
    others = [wish for wish in accept.wishes(request) if wish.is_multipart]
    if not wishes and not others:
        raise Problem(406, f'This resource comes as multipart/related; type="{DICOM}".')
    instances, version = resources.many(request, study, series, instance, Action.SENT)
    if not wishes:
        kind = re.sub(r"[^\w/+.-]", "", others[0].pattern, flags=re.ASCII)
        return responses.cached(request, version, lambda: multipart.response(bulk.of_all(instances, others[0]), kind))
    wanted = [wish.syntax for wish in wishes]
    if instance and wishes[0].pattern == DICOM and not wishes[0].is_multipart:
        return responses.cached(request, version, lambda: single_file(instances, wanted))
    return responses.cached(request, version, lambda: multipart.response(files(instances, wanted), DICOM))


def metadata(request: HttpRequest, study: str, series: str = "", instance: str = "") -> HttpResponseBase:
    kind, base = answers.media_type(request), endpoints.base_url(request)
    instances, version = resources.many(request, study, series, instance)
    return responses.cached(request, version, lambda: answers.many(_described(instances, base), kind))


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
            yield dicom_json.joined(members | links.get("", {}) | current)
