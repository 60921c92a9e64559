import io

from pydicom import dcmread

from forum.demo import clinic
from tests.support.objects import errors_in


def test_each_kind_of_object_in_the_demo_is_valid(tool, tmp_path):
    kinds = {}
    for number in (1, 2, 3, 7):
        for data in clinic.objects_of(number):
            kinds[dcmread(io.BytesIO(data), stop_before_pixels=True).SOPClassUID.name] = data
    assert len(kinds) == 11
    errors = [(name, line) for name, data in kinds.items() for line in errors_in(tool, data, tmp_path)]
    # dciodvfy both demands and forbids these in a tomography image. PS3.3 C.8.17.7 demands them.
    assert [(name, line) for name, line in errors if not ("Tomography" in name and "Concatenation" in line)] == []
