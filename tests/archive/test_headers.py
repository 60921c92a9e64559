from hypothesis import given
from hypothesis import strategies as st

from forum.archive import indexing

TEXT = st.binary(max_size=6).map(lambda value: ("LO", value))
SEQUENCE = st.lists(st.fixed_dictionaries({0x00080104: TEXT}), max_size=2).map(lambda items: ("SQ", items))
USUAL = {0x00080060: ("CS", b"OP"), 0x00082218: ("SQ", [{0x00080104: ("LO", b"Eye ")}]), 0x00100020: ("LO", b"P1")}
CHANGES = st.fixed_dictionaries(
    {}, optional={0x00080060: TEXT, 0x00082218: SEQUENCE, 0x00100020: TEXT, 0x00100021: TEXT}
)


@given(st.lists(CHANGES, max_size=8))
def test_a_series_of_headers_reads_as_each_does_alone(changes):
    packed = [indexing.packed_header(USUAL | one) for one in changes]
    assert list(indexing.read_headers(packed)) == [indexing.read_header(data) for data in packed]
