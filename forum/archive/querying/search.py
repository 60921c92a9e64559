"""Finds patients by what people type into one box."""

from django.db.models import Case, Q, QuerySet, When
from django.utils import timezone

from forum.archive.models import ExpectedStudy, Patient, Study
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


def _by_term(term: str) -> Q:
    """Return the condition that one term starts a word of the name or the ID, or is the birth date."""
    condition = conditions.name_words(term) if names.words(term) else Q(pk__in=[])
    start = term.replace("*", "").replace("?", "")
    if start and not start.isalpha():
        condition |= conditions.text("patient_id", f"{start}*") | conditions.text("patient_id", f"{start.upper()}*")
    return condition | _born_on(term)


def _by_terms(terms: list[str]) -> Q:
    return Q(*map(_by_term, terms))


def patients(text: str) -> QuerySet[Patient]:
    """Return the patients who match what was typed, by name, with anyone who has it as a whole ID first.

    Each term must start a word of the name or the ID, or be the birth date. A whole accession number matches too.
    """
    text = " ".join(text.replace("\0", " ").split())[:MAX_LENGTH]
    terms = text.replace(",", " ").replace("^", " ").split()[:MAX_TERMS]
    if not terms:
        return Patient.objects.none()
    term_by_term = _by_terms(terms)
    name_then_date = _by_terms(terms[:-_DATE_TERMS]) & _born_on(" ".join(terms[-_DATE_TERMS:]))
    date_then_name = _born_on(" ".join(terms[:_DATE_TERMS])) & _by_terms(terms[_DATE_TERMS:])
    every_term = term_by_term | name_then_date | date_then_name
    exact_first = Case(When(patient_id__in=[text, text.upper()], then=0), default=1)
    return Patient.objects.filter(_by_number(text) | every_term).order_by(exact_first, "name_key_1", "pk")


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
