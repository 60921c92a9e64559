"""C-FIND in the query/retrieve models (PS3.4 C.4.1)."""

from collections.abc import Iterable, Iterator
from typing import Any

from dimse_gateway import commands, sop_classes, statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.statuses import Failure
from forum.access import audit
from forum.archive import indexing, thumbnails
from forum.archive.attributes import Level
from forum.archive.querying import header_scan, matching, query
from forum.archive.querying.query import Matches
from forum.db import pool
from forum.db.keys import PrimaryKey
from forum.imaging import charsets, recoding, return_keys, tags, vrs
from forum.imaging.dataset import DataSet, ascii_text
from forum.imaging.encoder import Encoder

MAX_KEYS = 2000
# Responses go out in batches, and we look for a C-CANCEL between them.
BATCH_COUNT = 50
BATCH_BYTES = 64 * 1024
_HEADERS_AT_ONCE = 2 * BATCH_COUNT

_RETRIEVE_TITLE = tags.named("RetrieveAETitle")
_ICON = tags.named("IconImageSequence")


def find(association: Association, request: Message) -> None:
    """Answer a C-FIND with the patients, studies, series or instances that match."""
    keys = read_keys(association, request)
    service = sop_classes.service_of(request.context.abstract_syntax)
    assert service
    level = Level.__members__.get(ascii_text(keys, tags.QUERY_RETRIEVE_LEVEL).upper())
    if level is None or level not in service.levels:
        levels = ", ".join(known.name for known in service.levels)
        raise Failure(statuses.INVALID_ATTRIBUTE_VALUE, f"The level must be one of {levels}.")

    # Every answer has these values, whatever was asked.
    fixed = {tags.QUERY_RETRIEVE_LEVEL: level.name, _RETRIEVE_TITLE: association.called_title}
    # Groups up to 0002 are command and file meta elements, which are not query keys.
    keys = {tag: element for tag, element in keys.items() if tag not in fixed and tag >> 16 > 2}
    limit = association.settings.max_matches
    with pool.reading():
        matches = query.search(level, keys, limit, hide_conflicted=service.levels == sop_classes.PATIENT_ROOT)

    matched_in_headers = header_scan.sequences_of_text(keys)
    ignored = matching.ignored_keys({tag: element for tag, element in keys.items() if tag not in matched_in_headers})
    note_outcome(association, f"C-FIND at {level.name} level", keys, ignored, matches.patient_keys)
    charset = charset_for(association)
    encode = _answers_with_headers if matches.header_keys else _answers_from_index
    answers = encode(matches, fixed, Encoder(request.context.syntax), charset)
    cut_at = limit if matches.truncated else None
    send_answers(association, request, answers, keys_ignored=bool(ignored), cut_at=cut_at)


def read_keys(association: Association, request: Message) -> DataSet:
    """Return the query keys of a C-FIND. Raise `Failure` if there are too many."""
    keys = association.identifier(request)
    if len(keys) > MAX_KEYS:
        raise Failure(statuses.UNABLE_TO_PROCESS, f"The query has more than {MAX_KEYS:,} keys.")
    return keys


def charset_for(association: Association) -> str:
    """Return the character set in which the caller wants its answers."""
    return charsets.LATIN1 if association.node.wants_latin1 else charsets.UTF8


def note_outcome(
    association: Association, what: str, keys: DataSet, ignored: list[int], patient_keys: set[PrimaryKey]
) -> None:
    """Audit the patients that a query found, and add a note if it ignored query keys or matched nothing."""
    if ignored:
        association.record.note(f"{what} cannot match on {', '.join(map(tags.describe, ignored))}.")
    if not patient_keys:
        association.record.note(f"{what} matched nothing: {', '.join(return_keys.describe_keys(keys)) or 'no keys'}")
    audit.listed(association.actor, patient_keys, what)


def send_answers(
    association: Association,
    request: Message,
    answers: Iterable[bytes],
    keys_ignored: bool,
    cut_at: int | None,
) -> None:
    """Send each encoded answer as a pending response, and then the final status.

    Stop if the peer cancels. `cut_at` is the limit on matches if there were more than that, and otherwise None.
    """
    channel = association.channel
    context = request.context
    status = statuses.PENDING_KEYS_IGNORED if keys_ignored else statuses.PENDING
    pending = channel.command_pdus(context, commands.response(request.command, status, has_data=True))
    for batch in _batches(pending + channel.data_pdus(context, answer) for answer in answers):
        if association.is_cancelled(request):
            break
        channel.transport.send(batch)
    if association.is_cancelled(request):
        association.respond(request, statuses.CANCEL)
    elif cut_at:
        comment = f"There are more than {cut_at:,} matches."
        association.record.problem(f"C-FIND got status {statuses.TOO_MANY_RESULTS:04X}. {comment}")
        association.respond(request, statuses.TOO_MANY_RESULTS, comment=comment)
    else:
        association.respond(request, statuses.SUCCESS)


def _batches(responses: Iterable[bytes]) -> Iterator[bytes]:
    """Join the responses into batches, each ending at `BATCH_COUNT` responses or once it reaches `BATCH_BYTES`."""
    batch: list[bytes] = []
    size = 0
    for response in responses:
        batch.append(response)
        size += len(response)
        if len(batch) == BATCH_COUNT or size >= BATCH_BYTES:
            yield b"".join(batch)
            batch = []
            size = 0
    if batch:
        yield b"".join(batch)


def _shared_values(matches: Matches, fixed: dict[int, str], charset: str) -> dict[int, str]:
    """Return the values that are the same in every answer, by tag."""
    return {attribute.tag: "" for attribute in matches.empty} | fixed | {tags.SPECIFIC_CHARACTER_SET: charset}


def _answers_from_index(matches: Matches, fixed: dict[int, str], encoder: Encoder, charset: str) -> Iterator[bytes]:
    """Yield the encoded answers to a query that the index answers alone.

    The elements that all answers share are encoded once. Each row then fills the slots of its columns.
    """
    shared = _shared_values(matches, fixed, charset)
    order = sorted([*shared, *(column.tag for column in matches.columns)])
    parts = [encoder.element(tag, vrs.implied(tag), shared.get(tag, "").encode()) for tag in order]
    slots = [(order.index(column.tag), column.tag, column.vr) for column in matches.columns]
    codec = "utf-8" if charset == charsets.UTF8 else "latin-1"
    for row in matches.rows:
        for (index, tag, vr), value in zip(slots, row, strict=True):
            parts[index] = encoder.element(tag, vr, value.encode(codec, "replace"))
        yield b"".join(parts)


def _answers_with_headers(matches: Matches, fixed: dict[int, str], encoder: Encoder, charset: str) -> Iterator[bytes]:
    """Yield the encoded answers to a query that also asks for attributes from the stored headers."""
    shared = _shared_values(matches, fixed, charset)
    del shared[tags.SPECIFIC_CHARACTER_SET]
    column_tags = [column.tag for column in matches.columns]
    for row, header in _rows_with_headers(matches):
        answer = return_keys.select(matches.header_keys, header)
        # The patient's name must be readable, even if that leaves a private value in another character set.
        from_index = shared | dict(zip(column_tags, row, strict=False))
        answer = recoding.with_values(answer, from_index, charset, insist=True)
        answer.setdefault(tags.SPECIFIC_CHARACTER_SET, ("CS", b""))
        yield b"".join(encoder.chunks(answer))


def _rows_with_headers(matches: Matches) -> Iterator[tuple[tuple[Any, ...], DataSet]]:
    """Yield each row with the header that answers for it, and an icon in that header if the query asks for one."""
    for start in range(0, len(matches.rows), _HEADERS_AT_ONCE):
        batch = matches.rows[start : start + _HEADERS_AT_ONCE]
        with pool.reading():
            # Each row ends with the primary key of an instance.
            headers = query.headers((row[-1] for row in batch), matches.header_keys, matches.matcher)
        icons = thumbnails.icons(headers) if _ICON in matches.header_keys else {}
        for row in batch:
            instance_key = row[-1]
            header = indexing.read_header(headers[instance_key]) if instance_key in headers else {}
            if instance_key in icons:
                header[_ICON] = ("SQ", [icons[instance_key]])
            yield row, header
