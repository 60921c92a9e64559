"""Modality worklist C-FIND (PS3.4 annex K)."""

from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.services.find import charset_for, note_outcome, read_keys, send_answers
from forum.db import pool
from forum.imaging import encoder, return_keys, tags
from worklist import entries


def find(association: Association, request: Message) -> None:
    keys = read_keys(association, request)
    # Some tools send a level with every query.
    keys = {tag: key for tag, key in keys.items() if tag >> 16 > 2 and tag != tags.QUERY_RETRIEVE_LEVEL}
    limit = association.settings.max_worklist_matches
    with pool.reading():
        found = entries.search(keys, association.node, limit)
    note_outcome(association, "Worklist query", keys, found.ignored, {row["study__patient"] for row in found.rows})
    answers = (
        encoder.encode(return_keys.select(keys, entry), request.context.syntax)
        for entry in found.entries(charset_for(association))
    )
    send_answers(association, request, answers, bool(found.ignored), limit if found.truncated else None)
