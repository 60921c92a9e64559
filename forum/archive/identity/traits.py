"""The one comparison of two people, by family name, given name, birth date and sex. Every door uses it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import permutations
from typing import NamedTuple

from forum.imaging import names, spellings

# The lengths at which devices and EMRs cut a whole name. From the last one on, any length is believable.
USUAL_NAME_LIMITS = (16, 20, 24)
# A record is seldom cut, and "Fitzpatrick^Jean" may be Jeanette's twin. So it counts as cut only from this length.
SHORTEST_RECORD_LIMIT = 30
# Some cut each part by itself. A shorter start is a name of its own: Maria is not Marianne.
SHORTEST_PART_LIMIT = 10
MAX_WORDS = 16
# Wherever these stand in a name, they tell a father from his son.
_GENERATIONS = {"jr": 2, "jnr": 2, "junior": 2, "sr": 1, "snr": 1, "senior": 1, "ii": 2, "iii": 3, "iv": 4}


class Agreement(IntEnum):
    DIFFERENT = 0
    MISSING = 1
    # What a device or an EMR makes of a right value.
    DEGRADED = 2
    EQUAL = 3


DIFFERENT, MISSING, DEGRADED, EQUAL = Agreement


@dataclass(frozen=True)
class Comparison:
    family: Agreement = MISSING
    given: Agreement = MISSING
    birth_date: Agreement = MISSING
    sex: Agreement = MISSING
    # A given name or birth date that is different, but only by a slip of the keyboard.
    is_given_a_slip: bool = False
    is_birth_date_a_slip: bool = False
    # One given name is only an initial or the start of the other, which a twin may share.
    is_given_shortened: bool = False

    @property
    def traits(self) -> tuple[Agreement, ...]:
        return self.family, self.given, self.birth_date, self.sex

    @property
    def differences(self) -> list[str]:
        """The patient's fields that are different."""
        fields = {"name": min(self.family, self.given), "birth_date": self.birth_date, "sex": self.sex}
        return [field for field, agreement in fields.items() if agreement == DIFFERENT]

    @property
    def has_evidence(self) -> bool:
        """Whether a name or the birth date agrees. Two missing values are no agreement."""
        return max(self.family, self.given, self.birth_date) >= DEGRADED

    @property
    def is_confirmed(self) -> bool:
        return self.has_evidence and not self.differences

    @property
    def is_plain(self) -> bool:
        """Whether there is no difference, or just one of the kind that is corrected every day."""
        if DIFFERENT not in self.traits:
            return True
        if self.traits.count(DIFFERENT) > 1 or self.is_given_shortened or not self.has_evidence:
            return False
        if self.family == DIFFERENT:
            return min(self.given, self.birth_date) >= DEGRADED
        return self.sex == DIFFERENT or self.is_given_a_slip or self.is_birth_date_a_slip

    def is_closer_than(self, other: "Comparison") -> bool:
        """Whether some trait agrees better, and none worse."""
        pairs = zip(self.traits, other.traits, strict=True)
        return self.traits != other.traits and all(ours >= theirs for ours, theirs in pairs)


def compare(one: Mapping[str, str], other: Mapping[str, str]) -> Comparison:
    """Compare a record's `name`, `birth_date` and `sex` with the `other`, stated ones. Any may be left out."""
    born = one.get("birth_date", ""), other.get("birth_date", "")
    birth_date = _birth_dates(*born)
    return replace(
        _names(one.get("name", ""), other.get("name", "")),
        birth_date=birth_date,
        is_birth_date_a_slip=birth_date == DIFFERENT and spellings.is_slip(*born),
        sex=_sexes(one.get("sex", ""), other.get("sex", "")),
    )


def is_same_person(before: Mapping[str, str], after: Mapping[str, str]) -> bool:
    """Whether an edit of a record's `patient_id` and traits shows by itself that it is still the same person."""
    found = compare(before, after)
    # Anna, with ID 5, and Anne, with ID 6, may well be twins.
    is_twinlike = before["patient_id"] != after["patient_id"] and DIFFERENT in found.traits[1:]
    return found.is_plain and found.has_evidence and not is_twinlike


def _birth_dates(one: str, other: str) -> Agreement:
    shorter, longer = sorted((one, other), key=len)
    # Some devices write zeros for a date that they lack.
    if not shorter.strip("0.-") or not longer.strip("0.-"):
        return MISSING
    if shorter == longer:
        return EQUAL
    return DEGRADED if len(shorter) in (4, 6) and longer.startswith(shorter) else DIFFERENT


def _sexes(one: str, other: str) -> Agreement:
    if not one or not other:
        return MISSING
    if one == other:
        return EQUAL
    return DEGRADED if {one, other} & {"O", "U"} else DIFFERENT


class _Part(NamedTuple):
    """A component or a word of a name."""

    text: str
    may_be_cut: bool = False


def _names(one: str, other: str) -> Comparison:
    """Compare each group of the name that has fewer with its best counterpart. The worst pair counts."""
    fewer, more = sorted((_groups(one, SHORTEST_RECORD_LIMIT), _groups(other)), key=len)
    if not fewer:
        return Comparison()
    choices = [list(map(_pair_of_groups, fewer, choice)) for choice in permutations(more, len(fewer))]
    pairs = max(choices, key=lambda pairs: sum(pair.family + pair.given for pair in pairs))
    family = _overall([pair.family for pair in pairs])
    generations = [{_GENERATIONS[word] for word in names.words(name) if word in _GENERATIONS} for name in (one, other)]
    if all(generations) and generations[0] != generations[1]:
        return Comparison(family, DIFFERENT)
    return Comparison(
        family,
        _overall([pair.given for pair in pairs]),
        is_given_a_slip={pair.is_given_a_slip for pair in pairs if pair.given == DIFFERENT} == {True},
        is_given_shortened=any(pair.is_given_shortened for pair in pairs),
    )


def _overall(agreements: list[Agreement]) -> Agreement:
    return min((one for one in agreements if one != MISSING), default=MISSING)


def _groups(name: str, shortest_limit: int = 0) -> list[list[_Part]]:
    name = spellings.repaired(name)
    found = []
    for group in name.split("=", names.GROUPS - 1):
        parts = [_Part(text, len(text) >= SHORTEST_PART_LIMIT) for text in names.components(group)]
        if filled := [at for at, part in enumerate(parts) if spellings.letters(part.text)]:
            texts = (group, name) if name.endswith(group) else (group,)
            if any(len(text) >= shortest_limit and _is_at_a_limit(text) for text in texts):
                parts[filled[-1]] = _Part(parts[filled[-1]].text, may_be_cut=True)
            found.append(parts)
    return found


def _is_at_a_limit(text: str) -> bool:
    lengths = {len(text.rstrip("^ ")), len(text.rstrip("^ ").encode(errors="replace"))}
    return max(lengths) >= USUAL_NAME_LIMITS[-1] or bool(lengths & set(USUAL_NAME_LIMITS))


def _parts(one: _Part, other: _Part, takes_initials: bool = False) -> Agreement:
    if not spellings.letters(one.text) or not spellings.letters(other.text):
        return MISSING
    if one.text == other.text:
        return EQUAL
    for short, long in ((one, other), (other, one)):
        if short.may_be_cut and spellings.is_start_of(short.text, long.text):
            return DEGRADED
        if takes_initials and spellings.is_initial_of(short.text, long.text):
            return DEGRADED
    return DEGRADED if spellings.are_alike(one.text, other.text) else DIFFERENT


def _joined(*parts: _Part) -> _Part:
    filled = [part for part in parts if part.text]
    return _Part(" ".join(part.text for part in filled), bool(filled) and filled[-1].may_be_cut)


def _has_components(group: list[_Part]) -> bool:
    return any(part.text for part in group[1:])


def _pair_of_groups(one: list[_Part], other: list[_Part]) -> Comparison:
    if _has_components(one) and _has_components(other):
        return _by_components(one, other)
    if _has_components(one):
        return _by_words(one, other[0])
    if _has_components(other):
        return _by_words(other, one[0])
    return _both_by_words(one[0], other[0])


def _by_components(one: list[_Part], other: list[_Part]) -> Comparison:
    """A title says nothing about who this is. A middle name or a suffix counts as part of the given name."""
    family, suffix = _parts(one[0], other[0]), _parts(one[4], other[4])
    given, middle = (_parts(one[at], other[at], takes_initials=True) for at in (1, 2))
    if suffix == DIFFERENT:
        return Comparison(family, DIFFERENT)
    if DIFFERENT not in (given, middle):
        is_whole = one[2].text == other[2].text and one[4].text == other[4].text
        is_shortened = given == DEGRADED and not spellings.are_alike(one[1].text, other[1].text)
        return Comparison(family, given if is_whole else min(given, DEGRADED), is_given_shortened=is_shortened)
    if _has_all_in_given_name(one, other) or _has_all_in_given_name(other, one):
        return Comparison(family, DEGRADED)
    at = 1 if given == DIFFERENT else 2
    is_slip = given != middle and spellings.is_slip(one[at].text, other[at].text)
    return Comparison(family, DIFFERENT, is_given_a_slip=is_slip)


def _has_all_in_given_name(one: list[_Part], other: list[_Part]) -> bool:
    """Whether the first has the other's middle name or suffix after its given name, for want of a field."""
    words = _words(one[1])
    if one[2].text or _take(_words(other[1]), words):
        return False
    _take(_words(other[2]), words, takes_initials=True)
    _take(_words(other[4]), words)
    return not words and bool(other[2].text or other[4].text)


def _words(part: _Part) -> list[_Part]:
    texts = part.text.replace(",", " ").replace("-", " ").split(maxsplit=MAX_WORDS)
    words = [_Part(text) for text in texts if spellings.letters(text)]
    if words and part.may_be_cut and _is_at_a_limit(part.text):
        words[-1] = _Part(words[-1].text, may_be_cut=True)
    return words


def _take(wanted: list[_Part], words: list[_Part], takes_initials: bool = False) -> list[_Part]:
    """Remove the counterpart of each wanted word from `words`, and return the wanted ones that have none."""
    left = []
    for one in wanted:
        closest = max(words, key=lambda word: _parts(one, word, takes_initials), default=None)
        if closest and _parts(one, closest, takes_initials) >= DEGRADED:
            words.remove(closest)
        else:
            left.append(one)
    return left


def _by_words(group: list[_Part], whole: _Part) -> Comparison:
    """Compare a name in components with one that has no `^`, such as `Smith, John`."""
    family, given, middle, prefix, suffix = group
    if any(spellings.are_alike(_joined(*order).text, whole.text) for order in ((family, given), (given, family))):
        return Comparison(DEGRADED if family.text else MISSING, DEGRADED if given.text else MISSING)
    words = _words(whole)
    family_left = _take(_words(family), words)
    given_left = _take(_words(given), words, takes_initials=True)
    others_left = _take(_words(middle), words, takes_initials=True) + _take(_words(suffix), words)
    _take(_words(prefix), words)

    def agreement(part: _Part, left: list[_Part]) -> Agreement:
        if left == _words(part) and not (left and words):
            return MISSING
        return DIFFERENT if left else DEGRADED

    if words and others_left and not family_left and not given_left:
        return Comparison(agreement(family, family_left), DIFFERENT)
    is_slip = bool(given_left) and spellings.is_slip(_joined(*given_left).text, _joined(*words).text)
    return Comparison(agreement(family, family_left), agreement(given, given_left), is_given_a_slip=is_slip)


def _both_by_words(one: _Part, other: _Part) -> Comparison:
    """Nothing says which word is the family name, so a word that differs may be a twin's given name."""
    fewer, more = sorted((_words(one), _words(other)), key=len)
    if one.text == other.text or spellings.are_alike(one.text, other.text):
        agreement = EQUAL if one.text == other.text else DEGRADED
        return Comparison(agreement, agreement if len(fewer) > 1 else MISSING)
    left = _take(fewer, more)
    has_common_word = len(left) < len(fewer)
    left = _take(left, more, takes_initials=has_common_word)
    if not left:
        return Comparison(DEGRADED, DEGRADED if len(fewer) > 1 else MISSING)
    is_slip = spellings.is_slip(_joined(*left).text, _joined(*more).text)
    return Comparison(DEGRADED if has_common_word else MISSING, DIFFERENT, is_given_a_slip=is_slip)
