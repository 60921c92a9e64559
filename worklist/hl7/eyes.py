"""Reads the eye that a message states for an exam. The eye is never guessed."""

import re
from typing import NamedTuple

from worklist.hl7.datatypes import Stated
from worklist.hl7.message import NULL, Segment, Value

# The words and codes for the right eye, the left eye and both. The numbers are SNOMED's, and CPT's modifier 50.
_WORDS = {
    "R": ("R", "OD", "RE", "RT", "RIGHT", "RIGHT EYE", "24028007", "18944008", "G-A100"),
    "L": ("L", "OS", "LE", "LT", "LEFT", "LEFT EYE", "7771000", "8966001", "G-A101"),
    "B": ("B", "OU", "50", "BOTH", "BOTH EYES", "BILATERAL", "51440002", "40638003", "G-A102"),
}
# In the name of an exam, these mean the other eye and nothing else.
_OPPOSITE_WORDS = {"R": {"OS", "LEFT"}, "L": {"OD", "RIGHT"}}
# A coded value's code and text, and its alternate ones. Never component 3, where L means a local coding scheme.
_CODES_AND_TEXTS = (1, 2, 4, 5)
_MAX_EYE_TEXT = 200


class _Repeat(NamedTuple):
    """One repeat of a field: the eyes that it names, and its words."""

    eyes: frozenset[str]
    text: str


def take(stated: Stated, segment: Segment, fields: tuple[int, ...], further_fields: tuple[int, ...] = ()) -> None:
    """Store the `eye` that the fields name, if it is beyond doubt, and store an empty one if it is not.

    The words that could not be read go to `eye_text`, for the technician. The `further_fields` mostly hold other
    things, so they count only if they name an eye and the others do not.
    """
    by_field = _read_fields(segment, fields, further_fields)
    filled_fields = [field for field, repeats in by_field.items() if repeats]
    if not filled_fields:
        return
    field = filled_fields[0]
    eye = _agreed_eye(by_field)
    if eye and _is_contradicted(eye, stated):
        segment.warn(field, "The exam's name has the other eye, so the order has none.")
        eye = ""
    if not eye:
        unread = [repeat.text for repeats in by_field.values() for repeat in repeats]
    elif fields:
        # Only the first field is meant for details of the exam, so the words in the others are dropped.
        unread = [repeat.text for repeat in by_field[fields[0]] if not repeat.eyes]
    else:
        unread = []
    distinct_texts = dict.fromkeys(text for text in unread if text)
    stated.take("eye", segment, field, eye or NULL)
    stated.take_text("eye_text", segment, field, ", ".join(distinct_texts)[:_MAX_EYE_TEXT] or NULL)


def _read_fields(
    segment: Segment, fields: tuple[int, ...], further_fields: tuple[int, ...]
) -> dict[int, list[_Repeat]]:
    """Return the repeats of each field. Of the further fields, add only what names an eye, and only until one does."""
    by_field = {field: _read_repeats(segment, field) for field in fields}
    for field in further_fields:
        if any(repeat.eyes for repeats in by_field.values() for repeat in repeats):
            break
        by_field[field] = [repeat for repeat in _read_repeats(segment, field) if repeat.eyes]
    return by_field


def _read_repeats(segment: Segment, field: int) -> list[_Repeat]:
    return [_Repeat(_eyes_in(value), _text_of(value)) for value in segment.repeats(field)]


def _agreed_eye(by_field: dict[int, list[_Repeat]]) -> str:
    """Return R, L or B if all the fields that name an eye agree on it, and otherwise an empty string.

    Two repeats may be the two eyes. Two eyes within one repeat, or in two fields, contradict each other.
    """
    named = set()
    for repeats in by_field.values():
        of_field: set[str] = set()
        for repeat in repeats:
            if len(repeat.eyes) > 1:
                return ""
            of_field |= repeat.eyes
        if len(of_field) > 1:
            named.add("B")
        else:
            named |= of_field
    return named.pop() if len(named) == 1 else ""


def is_renamed_for_another(eye: str, old_names: list[str], new_names: list[str]) -> bool:
    """Return whether an exam's new codes and descriptions speak of another eye than its own."""
    old_words = _words_in(old_names)
    new_words = _words_in(new_names)
    for_other_eyes = {word for other, words in _WORDS.items() if other != eye for word in words}
    # A single letter is enough only where it takes the place of the eye's own, as in OCT-R and OCT-L.
    if eye not in old_words - new_words:
        for_other_eyes -= {"R", "L", "B"}
    return bool(new_words & for_other_eyes)


def _is_contradicted(eye: str, stated: Stated) -> bool:
    """Return whether the exam's descriptions name the opposite eye, and not this one."""
    words = _words_in(list(stated.only("description", "step_description").values()))
    return bool(words & _OPPOSITE_WORDS.get(eye, set())) and not words & set(_WORDS[eye])


def _words_in(texts: list[str]) -> set[str]:
    """Return the words of the texts, in capitals."""
    return set(re.findall(r"[^\W_]+", " ".join(texts).upper()))


def _eyes_in(value: Value) -> frozenset[str]:
    """Return the eyes (R, L or B) that a coded value names."""
    parts = {part.upper() for part in _parts_of(value)}
    return frozenset(eye for eye, words in _WORDS.items() if parts & set(words))


def _text_of(value: Value) -> str:
    """Return the distinct codes and texts of a coded value as one line."""
    parts = [part for part in dict.fromkeys(_parts_of(value)) if part != NULL]
    return " ".join(" ".join(parts).split())


def _parts_of(value: Value) -> list[str]:
    """Return the codes and texts of a coded value. Each of them may have a code and a text as subcomponents."""
    return [value(component, subcomponent) for component in _CODES_AND_TEXTS for subcomponent in (1, 2)]
