"""The eye that a message states for an exam. It is never guessed."""

import re

from worklist.hl7.datatypes import Stated
from worklist.hl7.message import NULL, Segment, Value

_WORDS = {
    "R": ("R", "OD", "RE", "RT", "RIGHT", "RIGHT EYE", "24028007", "18944008", "G-A100"),
    "L": ("L", "OS", "LE", "LT", "LEFT", "LEFT EYE", "7771000", "8966001", "G-A101"),
    "B": ("B", "OU", "50", "BOTH", "BOTH EYES", "BILATERAL", "51440002", "40638003", "G-A102"),
}
# In the name of an exam, these mean the other eye and nothing else.
_OPPOSITE_WORDS = {"R": {"OS", "LEFT"}, "L": {"OD", "RIGHT"}}


def take(stated: Stated, segment: Segment, fields: tuple[int, ...], further_fields: tuple[int, ...] = ()) -> None:
    """Take the eye if it is beyond doubt. Otherwise there is none, and the technician gets the EMR's words.

    The `further_fields` mostly hold other things, so they count only if they name an eye and the others do not.
    """
    found = {field: [(_eyes_in(value), _text_of(value)) for value in segment.repeats(field)] for field in fields}
    for field in further_fields:
        if not any(eyes for values in found.values() for eyes, _ in values):
            found[field] = [(_eyes_in(value), _text_of(value)) for value in segment.repeats(field) if _eyes_in(value)]
    if not (field := next((field for field in found if found[field]), 0)):
        return
    # Two repeats may be the two eyes. Two eyes within one repeat, or in two fields, contradict each other.
    named = {frozenset().union(*(eyes for eyes, _ in values)) for values in found.values()} - {frozenset()}
    everything = [pair for values in found.values() for pair in values]
    sides = {"B" if len(eyes) > 1 else min(eyes) for eyes in named}
    is_clear = len(sides) == 1 and all(len(eyes) < 2 for eyes, _ in everything)
    if is_clear and _is_contradicted(min(sides), stated):
        segment.warn(field, "The exam's name has the other eye, so the order has none.")
        is_clear = False
    if is_clear:
        # Only the first field is meant for details of the exam, so the others' words do not matter now.
        unread = [text for eyes, text in found.get(fields[0], []) if not eyes] if fields else []
    else:
        unread = [text for _, text in everything]
    stated.take("eye", segment, field, min(sides) if is_clear else NULL)
    stated.take_text("eye_text", segment, field, ", ".join(dict.fromkeys(filter(None, unread)))[:200] or NULL)


def is_renamed_for_another(eye: str, old_names: list[str], new_names: list[str]) -> bool:
    """Return whether an exam's new codes and descriptions speak of another eye than its own."""
    old, new = _words_in(old_names), _words_in(new_names)
    others = [spellings for other, spellings in _WORDS.items() if other != eye]
    # A single letter is enough only where it takes the place of the eye's own, as in OCT-R and OCT-L.
    first = 0 if eye in old - new else 1
    return any(new & set(spellings[first:]) for spellings in others)


def _is_contradicted(eye: str, stated: Stated) -> bool:
    words = _words_in(list(stated.only("description", "step_description").values()))
    return bool(words & _OPPOSITE_WORDS.get(eye, set())) and not words & set(_WORDS[eye])


def _words_in(texts: list[str]) -> set[str]:
    return set(re.findall(r"[^\W_]+", " ".join(texts).upper()))


def _eyes_in(value: Value) -> frozenset[str]:
    # Never the third part, where L means a local coding scheme.
    parts = {value(n, sub).upper() for n in (1, 2, 4, 5) for sub in (1, 2)}
    return frozenset(eye for eye, words in _WORDS.items() if parts & set(words))


def _text_of(value: Value) -> str:
    parts = dict.fromkeys(value(n, sub) for n in (1, 2, 4, 5) for sub in (1, 2))
    return " ".join(" ".join(part for part in parts if part != NULL).split())
