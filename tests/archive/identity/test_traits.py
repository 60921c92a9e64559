import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forum.archive.identity import traits


def person(text):
    """Parse text such as `Smith^Anna|19600214|F` into traits. A name alone gets that birth date and sex."""
    return dict(zip(("name", "birth_date", "sex"), [*text.split("|"), "19600214", "F"][:3], strict=True))


def both_ways(one, other):
    return [traits.compare(person(one), person(other)), traits.compare(person(other), person(one))]


@pytest.mark.parametrize(
    ("right", "degraded"),
    [
        ("Müller^Zoë", "MULLER^ZOE"),
        ("Müller^Zoë", "Mueller^Zoe"),
        ("Müller^Zoë", "MÃ¼ller^ZoÃ«"),
        ("Müller^Zoë", "M??ller^Zo??"),
        ("Müller^Zoë", "M\ufffdller^Zo\ufffd"),
        ("Müller^Zoë", "Mller^Zo"),
        ("Müller^Zoë", "Müller^Z."),
        ("Müller^Zoë", "Müller"),
        ("Müller^Zoë", "Zoe Mueller"),
        ("Müller^Zoë", "MULLER, Z"),
        ("Müller^Zoë^^Dr", "Müller^Zoë^Anna^Prof"),
        ("Wałęsa^Łucja", "Wa??sa^?ucja"),
        ("Wałęsa^Łucja", "Walesa^Lucja"),
        ("Wałęsa^Łucja", "Wa??sa^?"),
        ("Wa??sa^?ucja", "Wałęsa^Ł"),
        ("Weiß^Søren", "WEISS^SOEREN"),
        ("Işık^İpek", "ISIK^IPEK"),
        ("Иванов^Юрий", "Ivanov^Iurii"),
        ("Иванов^Юрий", "??????^????"),
        ("Παπαδόπουλος^Νίκος", "Papadopoulos^Nikos"),
        ("Yamada^Taro=山田^太郎", "Yamada^Taro=??^??"),
        ("Yamada^Taro=山田^太郎", "山田太郎"),
        ("O’Neil^Seán", "O'Neil^Sean"),
        ("O’Neil^Seán", "O?Neil^Seán"),
        ("Oʼneil^Sean", "ONEIL^SEAN"),
        ("Roux^Jean-Pierre", "Roux^Jean Pierre"),
        ("Roux^Jean-Pierre", "Roux^J.P."),
        ("Roux^Jean^Pierre", "Roux^Jean Pierre"),
        ("Smith^Anna^Maria", "Smith^Anna M"),
        ("Smith^John^^^Jr", "Smith^John Jr"),
        ("Wolfeschlegelsteinhausen^Hubert", "Wolfeschlegelste"),
        ("Wolfeschlegelsteinhausen^Hubert", "WOLFESCHLE^HUBERT"),
        ("Suharto", "SUHARTO"),
        ("Anna Maria Smith", "Smith, Anna"),
        ("Smith^Anna", "Smith^Anna||F"),
        ("Smith^Anna", "Smith^Anna|00000000|F"),
        ("Smith^Anna", "|19600214|O"),
    ],
)
def test_what_devices_do_to_a_right_value_is_no_difference(right, degraded):
    assert all(one.is_confirmed for one in both_ways(right, degraded))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("Smith^Anna", "Jones^Anna"),
        ("Smith^Anna", "Smith-Jones^Anna"),
        ("Smith^Anna", "Anna Jones"),
        ("Smith^Anna", "Smith^Anna|19600214|M"),
        ("Smith^Anna", "Smith^Anne"),
        ("Smith^Anna", "Smith^Ann"),
        ("Smith^Anna", "SMITH^NANA"),
        ("Smith^Anna", "Smith^Anna|19600215|F"),
        ("Smith^Anna", "Smith^Anna|19600241|F"),
        ("Sukarno", "Sukarna"),
    ],
)
def test_a_plain_correction_is_a_difference_but_not_another_person(before, after):
    assert all(one.is_plain and one.differences for one in both_ways(before, after))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Smith^John|19500101|M", "Smith^Mary|19820303|F"),
        ("Smith^Anna", "Smith^Ben|19600214|M"),
        ("Smith^Anna", "Smith^Berta"),
        ("Smith^Anna", "Smith^B"),
        ("Smith^Anna", "Berta Smith"),
        ("Smith^Maria", "Smith^Marianne"),
        ("Smith^Daniela", "Smith^Daniel|19600214|M"),
        ("Schneider^Daniela", "Schneider^Daniel|19600214|M"),
        ("Smith^Anna", "Jones^Anne"),
        ("Smith^Anna", "Smith^Anne|19600215|F"),
        ("Smith^Anna", "Smith^Anna|19880730|F"),
        ("Smith^Anna", "?????^????"),
        ("Smith^John^Adam", "Smith^John^Bruce"),
        ("Smith^John^A", "Smith^John^B"),
        ("Smith^John^^^Jr", "Smith^John^^^Sr"),
        ("Smith^John^^^II", "Smith^John^^^III"),
        ("Smith^John^^^Jr", "John Smith Sr"),
        ("Smith^Baby A", "Smith^Baby B"),
        ("Smith^BabyA", "Smith^BabyB"),
        ("Smith^Twin1", "Smith^Twin2"),
        ("Smith^John II", "Smith^John III"),
        ("Smith Jr^John", "Smith Sr^John"),
        ("Garcia^Maria", "Garcia^Maria Carmen"),
        ("山田^太郎", "山田^次郎"),
        ("山田^太郎", "山田次郎"),
        ("李^伟", "李^维"),
        ("Sukarno", "Suharti"),
        ("Anna Smith", "Berta Smith"),
        ("Anna Smith", "Anna Jones"),
        ("Smith^Anna||F", "Jones^Anna||F"),
    ],
)
def test_any_other_difference_may_be_another_person(one, other):
    assert not any(comparison.is_plain for comparison in both_ways(one, other))


@pytest.mark.parametrize(
    ("whole", "cut"),
    [("Fitzpatrick^Jeanette", "Fitzpatrick^Jean"), ("Große-Brömer^Friederike", "GROSSE-BROEMER^FRIED")],
)
def test_a_stated_name_may_be_cut_short_but_a_longer_one_than_the_records_is_anothers(whole, cut):
    stated_cut, stated_longer = both_ways(whole, cut)
    assert stated_cut.is_confirmed and not stated_longer.is_plain


def test_two_missing_values_are_no_agreement():
    assert not traits.compare(person("||F"), person("^^||F")).is_confirmed


@settings(max_examples=300)
@given(*[st.text("abü?山 ^=,-.’", max_size=30)] * 2)
def test_any_text_can_be_compared_and_never_differs_from_itself(one, other):
    assert not traits.compare({"name": one}, {"name": one}).differences
    assert traits.compare({"name": one}, {"name": other}).birth_date == traits.MISSING
