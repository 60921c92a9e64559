"""Finds patients by what people type into one box."""

import re
from collections.abc import Callable, Iterator

from django.db.models import Case, Q, QuerySet, When
from django.db.models.lookups import Exact
from django.utils import timezone

from forum.archive.models import ExpectedStudy, Patient, Study
from forum.archive.models.patients import ID_NUMBER
from forum.archive.querying import conditions
from forum.imaging import names, typed_dates

MAX_LENGTH = 200
MAX_TERMS = 8
# The most patients that one accession number finds. Some instruments never change theirs.
MAX_OWNERS = 5000

# A date in words, such as "14 Feb 1960", takes this many terms.
_DATE_TERMS = 3
_MAX_LOOKALIKES = 5
_MAX_BORN_ON_ONE_DAY = 1000
_MAX_NAMESAKES = 200
# Two words of names look alike if they begin with this many equal letters.
_ALIKE_LETTERS = 4
# Fewer digits than this are found in the middle of too many IDs, and fewer letters at their start.
_SHORTEST_PART = 3
_MAX_WITH_THE_LETTERS = 20
_LETTERS_AND_NUMBER = re.compile(r"([A-Za-z]*)[-_./#0]*([1-9][0-9]*)")
_NOBODY = Q(pk__in=[])


def _born_on(text: str) -> Q:
    """Return the condition that the birth date is one of the days that the typed text may mean."""
    days = [f"{day:%Y%m%d}" for day in typed_dates.readings(text, timezone.localdate())]
    return Q(birth_date__in=days)


def _by_number(text: str) -> Q:
    """Return the condition that the text is a patient's whole ID, or the accession number of a study or an order."""
    spellings = {text, text.upper(), text.lower()}
    studies, orders = (
        model.objects.filter(accession_number__in=spellings).values_list("patient", flat=True)
        for model in (Study, ExpectedStudy)
    )
    # As a list, since a subquery would be asked again for every patient.
    return Q(patient_id__in=spellings) | Q(pk__in=list(studies.union(orders)[:MAX_OWNERS]))


def _id_fits(pattern: str) -> Q:
    """Return the condition that the ID fits a wildcard pattern as it is, in upper case or in lower case."""
    spellings = sorted({pattern, pattern.upper(), pattern.lower()})
    return Q(*(conditions.text("patient_id", spelling) for spelling in spellings), _connector=Q.OR)


def _has_number(term: str) -> Q:
    """Return the condition that the ID is the term but for letters and zeros in front: 1002 or D1002 for D001002."""
    parts = _LETTERS_AND_NUMBER.fullmatch(term)
    if not parts:
        return _NOBODY
    letters, number = parts.groups()
    # Where every row is read, the first test spares most of them the slower second.
    return Q(patient_id__endswith=number) & Q(Exact(ID_NUMBER, number)) & Q(patient_id__istartswith=letters)


def _is_plain_number(term: str) -> bool:
    """Return whether the term is only digits, with no zero in front, and enough of them to be a part of an ID."""
    return term.isdecimal() and not term.startswith("0") and len(term) >= _SHORTEST_PART


def _by_part_of_id(term: str) -> Q:
    """Return the condition that a term is the start of the ID, its number, or a run of its digits."""
    part = _without_wildcards(term)
    if not part:
        return _NOBODY
    if part.isalpha():
        return _by_letters_of_id(part)
    if _is_plain_number(part):
        return _id_fits(f"*{part}*")
    may_be_inside = part[0].isdecimal() and len(part) >= _SHORTEST_PART
    return _id_fits(f"*{part}*" if may_be_inside else f"{part}*") | _has_number(part)


def _by_letters_of_id(letters: str) -> Q:
    """Return the condition that the ID starts with these letters, unless they start many IDs, as MRN may."""
    if len(letters) < _SHORTEST_PART:
        return _NOBODY
    holders = Patient.objects.filter(_id_fits(f"{letters}*")).values_list("pk", flat=True)
    patient_keys = list(holders[: _MAX_WITH_THE_LETTERS + 1])
    return Q(pk__in=patient_keys) if len(patient_keys) <= _MAX_WITH_THE_LETTERS else _NOBODY


def _by_term(term: str, by_id: Callable[[str], Q]) -> Q:
    """Return the condition that one term starts a word of the name, fits the ID, or is the birth date."""
    by_name = conditions.name_words(term) if names.words(term) else _NOBODY
    return by_name | by_id(term) | _born_on(term)


def _by_text(text: str, by_id: Callable[[str], Q]) -> Q:
    """Return the condition that the patient fits all of the text. `by_id` says when a term fits the ID."""
    terms = _terms(text)
    each = [_by_term(term, by_id) for term in terms]
    name_then_date = Q(*each[:-_DATE_TERMS]) & _born_on(" ".join(terms[-_DATE_TERMS:]))
    date_then_name = _born_on(" ".join(terms[:_DATE_TERMS])) & Q(*each[_DATE_TERMS:])
    return _by_number(text) | Q(*each) | name_then_date | date_then_name


def _tidy(text: str) -> str:
    return " ".join(text.replace("\0", " ").split())[:MAX_LENGTH]


def _terms(text: str) -> list[str]:
    return text.replace(",", " ").replace("^", " ").split()[:MAX_TERMS]


def _without_wildcards(text: str) -> str:
    return text.replace("*", "").replace("?", "")


def _is_id(text: str) -> Q:
    return Q(patient_id__in={text, text.upper(), text.lower()})


def patients(text: str) -> QuerySet[Patient]:
    """Return the patients who match what was typed, by name, with the closest matches of the ID first.

    Each term must start a word of the name, be a part of the ID, or be the birth date. A whole accession number matches
    too.
    """
    text = _tidy(text)
    if not _terms(text):
        return Patient.objects.none()
    from_closest = [_is_id(text)]
    if any(map(str.isdecimal, text)):
        from_closest += [_born_on(text), _has_number(text), _id_fits(f"{_without_wildcards(text)}*")]
    closeness = Case(*(When(fits, then=rank) for rank, fits in enumerate(from_closest)), default=len(from_closest))
    return Patient.objects.filter(_by_text(text, _by_part_of_id)).order_by(closeness, "name_key_1", "pk")


def best(text: str, limit: int) -> list[Patient]:
    """Return the first matches for a search box, which must keep up with typing.

    `patients` reads every row. So one term with a digit is first looked up in the indexes, and only if that finds
    nobody is it looked for in names and in the middle of IDs.
    """
    text = _tidy(text)
    found: dict[Patient, None] = {}
    if _terms(text) == [text] and any(map(str.isdecimal, text)):
        for matches in _indexed_matches(text):
            if len(found) < limit:
                found |= dict.fromkeys(matches[:limit])
    return list(found or patients(text)[:limit])[:limit]


def _indexed_matches(term: str) -> Iterator[QuerySet[Patient]]:
    """Yield the ways in which an index finds patients by one term, from the closest match to the loosest."""
    for condition in (_is_id(term), _by_number(term) | _born_on(term), _has_number(term)):
        yield Patient.objects.filter(condition).order_by("name_key_1", "pk")
    start = _without_wildcards(term)
    for spelling in dict.fromkeys([start, start.upper(), start.lower()]):
        yield Patient.objects.filter(conditions.text("patient_id", f"{spelling}*")).order_by("patient_id")
    if _is_plain_number(term):
        yield Patient.objects.alias(number=ID_NUMBER).filter(conditions.text("number", f"{term}*")).order_by("number")


def rests_on_part_of_id(patient: Patient, text: str) -> bool:
    """Return whether a patient whom `patients` finds for the text is found only by a part of the ID.

    The text may then be the whole ID of someone who is not registered here.
    """
    return not Patient.objects.filter(_by_text(_tidy(text), _is_id), pk=patient.pk).exists()


def lookalikes(name: str, birth_date: str) -> list[Patient]:
    """Return a few patients who may be this person.

    They have the birth date and a similar word in their name, or the same name in any order or spelling.
    """
    words = names.words(name)[:MAX_TERMS]
    if not words:
        return []
    similar = []
    if birth_date:
        starts = {word[:_ALIKE_LETTERS] for word in words}
        for patient in Patient.objects.filter(birth_date=birth_date)[:_MAX_BORN_ON_ONE_DAY]:
            if any(word[:_ALIKE_LETTERS] in starts for word in patient.words.split()):
                similar.append(patient)
    if len(words) > 1:
        namesakes = Patient.objects.filter(conditions.name_words(" ".join(words)))[:_MAX_NAMESAKES]
        similar += [patient for patient in namesakes if set(words) <= set(patient.words.split())]
    return list(dict.fromkeys(similar))[:_MAX_LOOKALIKES]
