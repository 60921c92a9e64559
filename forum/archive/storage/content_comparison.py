"""Decides whether a copy that has come back from another archive holds all of a stored instance."""

from dataclasses import dataclass

from forum.archive import indexing
from forum.archive.models import Instance
from forum.archive.storage import files
from forum.imaging import charsets, hashes, large_values, laterality, part10, recoding, tags
from forum.imaging.dataset import DataSet, Source

_OTHER_CONTENT = "Its content is not that of the instance that we asked for."


@dataclass(frozen=True)
class Comparison:
    """The result of comparing another archive's copy with a stored instance."""

    # Why the copy is not good enough. Empty if it is.
    difference: str
    # Our header with the copy's large values. None if the index has no header, as after a rebuild.
    restored: "DataSet | None"


def hash_large_values(stored: Instance, source: Source) -> str:
    """Return `Instance.bulk_hashes` for an instance that was stored without them."""
    with part10.read(source, files.scratch_folder()) as file:
        return large_values.digests(file.dataset, large_values.listed(stored.header.bulk))


def missing_large_value(stored: Instance, theirs: DataSet) -> str:
    """Return a message that says which large value the copy lacks or has altered, or "" if none.

    If the stored instance has no hashes of its large values, only a missing one shows.
    """
    return large_values.difference(theirs, large_values.listed(stored.header.bulk), stored.bulk_hashes or "")


def compare(stored: Instance, theirs: DataSet, is_only_a_check: bool) -> Comparison:
    """Compare another archive's copy with a stored instance, and rebuild our data set from its large values.

    The headers need not be equal: that archive may change or add to ours, and we may have sent a corrected eye.
    With `is_only_a_check`, the copy must also have the pieces of binary data in our header. A restored file takes
    those from our own header.
    """
    ours = indexing.read_header(stored.header.data)
    large_paths = large_values.listed(stored.header.bulk)
    has_no_header = tags.SOP_CLASS_UID not in ours and not large_paths
    if has_no_header:
        is_same = any(hashes.content_hash(form) == stored.content_hash for form in _with_each_eye(theirs))
        return Comparison(missing_large_value(stored, theirs) if is_same else _OTHER_CONTENT, None)
    pieces = large_values.pieces(ours)
    with_our_eye = laterality.with_eye_of(theirs, ours)
    large_values.put_back(ours, large_paths, with_our_eye)
    difference = missing_large_value(stored, with_our_eye)
    if not difference and is_only_a_check:
        difference = large_values.difference(theirs, pieces, large_values.digests(ours, pieces))
    if not difference and not _has_our_content(stored, ours, theirs):
        difference = _OTHER_CONTENT
    return Comparison(difference, ours)


def _has_our_content(stored: Instance, restored: DataSet, theirs: DataSet) -> bool:
    """Return whether the copy has our pixels or document, or our header's values if the instance has neither."""
    if hashes.content_hash(restored) != stored.content_hash:
        return False
    if hashes.content_tag(restored):
        return True
    # Without pixels the header is the content, so the other archive must hold that too.
    # We may have sent it in another character set, and hashes read some text differently from how we do.
    in_their_charset = recoding.with_values(restored, {}, charsets.of(theirs).terms)
    for ours in (restored, in_their_charset):
        for form in _with_each_eye(ours):
            shared_part = {tag: theirs[tag] for tag in form.keys() & theirs.keys()}
            if hashes.content_hash(form) == hashes.content_hash(shared_part):
                return True
    return False


def _with_each_eye(dataset: DataSet) -> list[DataSet]:
    """Return the data set as it is, and as it would be after each possible correction of its eye."""
    return [dataset, *(laterality.with_eye(dataset, eye) for eye in ("R", "L", "B", ""))]
