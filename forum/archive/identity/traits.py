"""Compares two people by their four traits: family name, given name, birth date and sex. Every door uses it."""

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
# The places of the components in a group of a name.
_FAMILY, _GIVEN, _MIDDLE, _PREFIX, _SUFFIX = range(names.COMPONENTS)


class Agreement(IntEnum):
    """How well two values of one trait agree, from worst to best."""

    DIFFERENT = 0
    MISSING = 1
    # A device or an EMR has damaged a right value, for example by dropping its accents.
    DEGRADED = 2
    EQUAL = 3


DIFFERENT, MISSING, DEGRADED, EQUAL = Agreement


@dataclass(frozen=True)
class Comparison:
    """How well two people agree in each trait."""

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
        """The names of the patient's fields that are different."""
        fields = {"name": min(self.family, self.given), "birth_date": self.birth_date, "sex": self.sex}
        return [field for field, agreement in fields.items() if agreement == DIFFERENT]

    @property
    def has_evidence(self) -> bool:
        """True if a name or the birth date agrees. Two missing values are no agreement."""
        return max(self.family, self.given, self.birth_date) >= DEGRADED

    @property
    def is_confirmed(self) -> bool:
        """True if a name or the birth date agrees, and no trait is different."""
        return self.has_evidence and not self.differences

    @property
    def is_plain(self) -> bool:
        """True if there is no difference, or just one of the kind that is corrected every day."""
        if DIFFERENT not in self.traits:
            return True
        if self.traits.count(DIFFERENT) > 1 or self.is_given_shortened or not self.has_evidence:
            return False
        if self.family == DIFFERENT:
            return min(self.given, self.birth_date) >= DEGRADED
        return self.sex == DIFFERENT or self.is_given_a_slip or self.is_birth_date_a_slip

    def is_closer_than(self, other: "Comparison") -> bool:
        """Return whether some trait agrees better than in the other comparison, and none worse."""
        pairs = zip(self.traits, other.traits, strict=True)
        return self.traits != other.traits and all(ours >= theirs for ours, theirs in pairs)


def compare(one: Mapping[str, str], other: Mapping[str, str]) -> Comparison:
    """Compare a record's `name`, `birth_date` and `sex` with the `other`, stated ones. Any may be left out."""
    recorded_date = one.get("birth_date", "")
    stated_date = other.get("birth_date", "")
    birth_date = _compare_birth_dates(recorded_date, stated_date)
    return replace(
        _compare_names(one.get("name", ""), other.get("name", "")),
        birth_date=birth_date,
        is_birth_date_a_slip=birth_date == DIFFERENT and spellings.is_slip(recorded_date, stated_date),
        sex=_compare_sexes(one.get("sex", ""), other.get("sex", "")),
    )


def is_same_person(before: Mapping[str, str], after: Mapping[str, str]) -> bool:
    """Return whether an edit of a record's `patient_id` and traits shows by itself that it is the same person."""
    comparison = compare(before, after)
    # Anna, with ID 5, and Anne, with ID 6, may well be twins.
    traits_but_family = (comparison.given, comparison.birth_date, comparison.sex)
    is_twinlike = before["patient_id"] != after["patient_id"] and DIFFERENT in traits_but_family
    return comparison.is_plain and comparison.has_evidence and not is_twinlike


def _compare_birth_dates(one: str, other: str) -> Agreement:
    shorter, longer = sorted((one, other), key=len)
    # Some devices write zeros for a date that they lack.
    if not shorter.strip("0.-") or not longer.strip("0.-"):
        return MISSING
    if shorter == longer:
        return EQUAL
    is_year_or_month = len(shorter) in (len("YYYY"), len("YYYYMM"))
    return DEGRADED if is_year_or_month and longer.startswith(shorter) else DIFFERENT


def _compare_sexes(one: str, other: str) -> Agreement:
    if not one or not other:
        return MISSING
    if one == other:
        return EQUAL
    return DEGRADED if {one, other} & {"O", "U"} else DIFFERENT


class _Part(NamedTuple):
    """A component or a word of a name."""

    text: str
    may_be_cut: bool = False


def _compare_names(recorded: str, stated: str) -> Comparison:
    """Compare each group of the name that has fewer groups with its best counterpart. The worst pair counts."""
    fewer, more = sorted((_groups(recorded, SHORTEST_RECORD_LIMIT), _groups(stated)), key=len)
    if not fewer:
        return Comparison()
    pairings = [list(map(_compare_groups, fewer, counterparts)) for counterparts in permutations(more, len(fewer))]
    pairs = max(pairings, key=lambda pairing: sum(pair.family + pair.given for pair in pairing))
    family = _worst_stated([pair.family for pair in pairs])
    generations = [
        {_GENERATIONS[word] for word in names.words(name) if word in _GENERATIONS} for name in (recorded, stated)
    ]
    if all(generations) and generations[0] != generations[1]:
        return Comparison(family, DIFFERENT)
    return Comparison(
        family,
        _worst_stated([pair.given for pair in pairs]),
        is_given_a_slip={pair.is_given_a_slip for pair in pairs if pair.given == DIFFERENT} == {True},
        is_given_shortened=any(pair.is_given_shortened for pair in pairs),
    )


def _worst_stated(agreements: list[Agreement]) -> Agreement:
    """Return the worst agreement other than `MISSING`, or `MISSING` if there is no other."""
    return min((agreement for agreement in agreements if agreement != MISSING), default=MISSING)


def _groups(name: str, shortest_limit: int = 0) -> list[list[_Part]]:
    """Split a name into its groups of five components, and mark the components that may have been cut short.

    Groups without letters are left out. The name as a whole counts as cut only from the length `shortest_limit`.
    """
    name = spellings.repaired(name)
    groups = []
    for group in name.split("=", names.GROUPS - 1):
        parts = [_Part(text, may_be_cut=len(text) >= SHORTEST_PART_LIMIT) for text in names.components(group)]
        filled = [index for index, part in enumerate(parts) if spellings.letters(part.text)]
        if not filled:
            continue
        # The last group also ends early if it is the whole name that was cut.
        texts = (group, name) if name.endswith(group) else (group,)
        if any(len(text) >= shortest_limit and _is_at_a_limit(text) for text in texts):
            parts[filled[-1]] = _Part(parts[filled[-1]].text, may_be_cut=True)
        groups.append(parts)
    return groups


def _is_at_a_limit(text: str) -> bool:
    """Return whether the text has a length, in characters or in bytes, at which devices cut names."""
    lengths = {len(text.rstrip("^ ")), len(text.rstrip("^ ").encode(errors="replace"))}
    return max(lengths) >= USUAL_NAME_LIMITS[-1] or bool(lengths & set(USUAL_NAME_LIMITS))


def _compare_parts(one: _Part, other: _Part, takes_initials: bool = False) -> Agreement:
    """Compare two components or words. With `takes_initials`, an initial counts as a degraded name."""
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
    """Join parts with spaces into one, which may be cut if the last of them may be."""
    filled = [part for part in parts if part.text]
    return _Part(" ".join(part.text for part in filled), bool(filled) and filled[-1].may_be_cut)


def _has_components(group: list[_Part]) -> bool:
    """Return whether anything follows the group's first component. If not, that one may hold the whole name."""
    return any(part.text for part in group[1:])


def _compare_groups(one: list[_Part], other: list[_Part]) -> Comparison:
    """Compare two groups of a name: by components where both have them, and otherwise by words."""
    if _has_components(one) and _has_components(other):
        return _compare_components(one, other)
    if _has_components(one):
        return _compare_components_with_words(one, other[_FAMILY])
    if _has_components(other):
        return _compare_components_with_words(other, one[_FAMILY])
    return _compare_words(one[_FAMILY], other[_FAMILY])


def _compare_components(one: list[_Part], other: list[_Part]) -> Comparison:
    """Compare two groups component by component.

    A title says nothing about who this is. A middle name or a suffix counts as part of the given name.
    """
    family = _compare_parts(one[_FAMILY], other[_FAMILY])
    suffix = _compare_parts(one[_SUFFIX], other[_SUFFIX])
    given = _compare_parts(one[_GIVEN], other[_GIVEN], takes_initials=True)
    middle = _compare_parts(one[_MIDDLE], other[_MIDDLE], takes_initials=True)
    if suffix == DIFFERENT:
        return Comparison(family, DIFFERENT)
    if DIFFERENT not in (given, middle):
        is_rest_equal = one[_MIDDLE].text == other[_MIDDLE].text and one[_SUFFIX].text == other[_SUFFIX].text
        is_shortened = given == DEGRADED and not spellings.are_alike(one[_GIVEN].text, other[_GIVEN].text)
        return Comparison(family, given if is_rest_equal else min(given, DEGRADED), is_given_shortened=is_shortened)
    if _has_all_in_given_name(one, other) or _has_all_in_given_name(other, one):
        return Comparison(family, DEGRADED)
    differing = _GIVEN if given == DIFFERENT else _MIDDLE
    is_slip = given != middle and spellings.is_slip(one[differing].text, other[differing].text)
    return Comparison(family, DIFFERENT, is_given_a_slip=is_slip)


def _has_all_in_given_name(one: list[_Part], other: list[_Part]) -> bool:
    """Return whether the first has the other's middle name or suffix after its given name, for want of a field."""
    words = _words(one[_GIVEN])
    if one[_MIDDLE].text or _take(_words(other[_GIVEN]), words):
        return False
    _take(_words(other[_MIDDLE]), words, takes_initials=True)
    _take(_words(other[_SUFFIX]), words)
    return not words and bool(other[_MIDDLE].text or other[_SUFFIX].text)


def _words(part: _Part) -> list[_Part]:
    """Split a part at spaces, commas and hyphens. Only its last word may have been cut."""
    texts = part.text.replace(",", " ").replace("-", " ").split(maxsplit=MAX_WORDS)
    words = [_Part(text) for text in texts if spellings.letters(text)]
    if words and part.may_be_cut and _is_at_a_limit(part.text):
        words[-1] = _Part(words[-1].text, may_be_cut=True)
    return words


def _take(wanted: list[_Part], words: list[_Part], takes_initials: bool = False) -> list[_Part]:
    """Remove the counterpart of each wanted word from `words`, and return the wanted ones that have none."""
    left = []
    for wanted_word in wanted:
        closest = max(words, key=lambda word: _compare_parts(wanted_word, word, takes_initials), default=None)
        if closest and _compare_parts(wanted_word, closest, takes_initials) >= DEGRADED:
            words.remove(closest)
        else:
            left.append(wanted_word)
    return left


def _compare_components_with_words(group: list[_Part], whole: _Part) -> Comparison:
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
        """Judge a component by those of its words that are `left` without a counterpart."""
        # If none was found, it is only different where the other name has spare words in its place.
        if left == _words(part) and not (left and words):
            return MISSING
        return DIFFERENT if left else DEGRADED

    if words and others_left and not family_left and not given_left:
        return Comparison(agreement(family, family_left), DIFFERENT)
    is_slip = bool(given_left) and spellings.is_slip(_joined(*given_left).text, _joined(*words).text)
    return Comparison(agreement(family, family_left), agreement(given, given_left), is_given_a_slip=is_slip)


def _compare_words(one: _Part, other: _Part) -> Comparison:
    """Compare two names that both have no `^`, word by word in any order.

    Nothing says which word is the family name, so a word that differs may be a twin's given name.
    """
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
