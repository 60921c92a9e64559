"""Modality worklist C-FIND (PS3.4 annex K)."""

from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.services.find import charset_for, note_outcome, read_keys, send_answers
from forum.db import pool
from forum.imaging import encoder, return_keys, tags
from worklist import entries


def find(association: Association, request: Message) -> None:
    """Answer a worklist C-FIND with the scheduled steps that match."""
    keys = read_keys(association, request)
    # Groups up to 0002 are command and file meta elements. Some tools also send a level with every query.
    keys = {tag: element for tag, element in keys.items() if tag >> 16 > 2 and tag != tags.QUERY_RETRIEVE_LEVEL}
    limit = association.settings.max_worklist_matches
    with pool.reading():
        matches = entries.search(keys, association.node, limit)
    patient_keys = {row["study__patient"] for row in matches.rows}
    note_outcome(association, "Worklist query", keys, matches.ignored, patient_keys)
    answers = (
        encoder.encode(return_keys.select(keys, entry), request.context.syntax)
        for entry in matches.entries(charset_for(association))
    )
    cut_at = limit if matches.truncated else None
    send_answers(association, request, answers, keys_ignored=bool(matches.ignored), cut_at=cut_at)
