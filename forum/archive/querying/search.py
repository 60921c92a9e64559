"""Finds patients by what people type into one box."""

from django.db.models import Case, Q, QuerySet, When
from django.utils import timezone

from forum.archive.models import ExpectedStudy, Patient, Study
from forum.archive.querying import conditions
from forum.imaging import names, typed_dates

MAX_LENGTH = 200
MAX_TERMS = 8
# Of one accession number, which some instruments never change.
MAX_OWNERS = 5000


def _born(text: str) -> Q:
    days = [f"{day:%Y%m%d}" for day in typed_dates.readings(text, timezone.localdate())]
    return Q(birth_date__in=days)


def _by_number(text: str) -> Q:
    """A whole patient ID or accession number."""
    spellings = {text, text.upper(), text.lower()}
    studies, orders = (
        model.objects.filter(accession_number__in=spellings).values_list("patient", flat=True)
        for model in (Study, ExpectedStudy)
    )
    # As a list, since a subquery would be asked again for every patient.
    return Q(patient_id__in=spellings) | Q(pk__in=list(studies.union(orders)[:MAX_OWNERS]))


def _term(term: str) -> Q:
    found = conditions.name_words(term) if names.words(term) else Q(pk__in=[])
    if (start := term.replace("*", "").replace("?", "")) and not start.isalpha():
        found |= conditions.text("patient_id", f"{start}*") | conditions.text("patient_id", f"{start.upper()}*")
    return found | _born(term)


def patients(text: str) -> QuerySet[Patient]:
    """Each term must start a word of the name or the ID, or be the birth date. A whole ID comes first."""
    text = " ".join(text.replace("\0", " ").split())[:MAX_LENGTH]
    terms = text.replace(",", " ").replace("^", " ").split()[:MAX_TERMS]
    if not terms:
        return Patient.objects.none()
    # A date in words takes three terms, before or after any name.
    every_term = Q(*map(_term, terms)) | (Q(*map(_term, terms[:-3])) & _born(" ".join(terms[-3:])))
    every_term |= _born(" ".join(terms[:3])) & Q(*map(_term, terms[3:]))
    exact_first = Case(When(patient_id__in=[text, text.upper()], then=0), default=1)
    return Patient.objects.filter(_by_number(text) | every_term).order_by(exact_first, "name_key_1", "pk")


def lookalikes(name: str, birth_date: str) -> list[Patient]:
    """Who may be the same person: the same name in any order or spelling, or one name and the birth date."""
    words = names.words(name)[:MAX_TERMS]
    if not words:
        return []
    born_then = Patient.objects.filter(birth_date=birth_date)[:1000] if birth_date else []
    found = [patient for patient in born_then if {word[:4] for word in words} & {w[:4] for w in patient.words.split()}]
    if len(words) > 1:
        namesakes = Patient.objects.filter(conditions.name_words(" ".join(words)))[:200]
        found += [patient for patient in namesakes if set(words) <= set(patient.words.split())]
    return list(dict.fromkeys(found))[:5]
