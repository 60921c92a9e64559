import pytest

from forum.imaging import angiography, parser, syntaxes
from tests.support.objects import data_set_bytes, dataset, file_bytes, image


def agent(code, start):
    return dataset(CodeValue=code, ContrastAdministrationProfileSequence=[dataset(ContrastBolusStartTime=start)])


def frame_at(moment):
    return dataset(FrameContentSequence=[dataset(FrameAcquisitionDateTime=moment)])


INJECTED = {"ContrastBolusStartTime": "101500"}
TAKEN = {"AcquisitionDateTime": "20260105101523.7"}
BOTH_DYES = {"ContrastBolusAgentSequence": [agent("350086004", "101500"), agent("7292004", "101000")]}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (INJECTED | TAKEN, ["0:23"]),
        (INJECTED | {"AcquisitionTime": "112001"}, ["65:01"]),
        (TAKEN | {"ContrastBolusAgentSequence": [agent("350086004", "101510")]}, ["0:13"]),
        (TAKEN | BOTH_DYES | {"ImageType": ["ORIGINAL", "PRIMARY", "", "ICG"]}, ["5:23"]),
        ({"ContrastBolusStartTime": "235950", "AcquisitionDateTime": "20260106000105"}, ["1:15"]),
        (INJECTED | {"AcquisitionDateTime": "20260105091530+0000", "TimezoneOffsetFromUTC": "+0100"}, ["0:30"]),
        (INJECTED | {"AcquisitionDateTime": "20260105101450"}, ["Before injection"]),
        (INJECTED | {"ContentTime": "101545"}, ["About 0:45"]),
        (TAKEN | {"ContrastBolusStartTime": "1015"}, ["About 0:23"]),
        (INJECTED | TAKEN | {"FrameTime": 2000}, ["0:23", "0:25", "0:27"]),
        (INJECTED | TAKEN | {"FrameTimeVector": [0, 500, 60000]}, ["0:23", "0:24", "1:24"]),
        (INJECTED | {"PerFrameFunctionalGroupsSequence": [frame_at("20260105101509"), dataset()]}, ["0:09", None]),
        (INJECTED | TAKEN | {"FrameTime": 0}, ["0:23", None]),
        # The study's time is no substitute for the frame's.
        (INJECTED, [None]),
        (TAKEN, [None]),
        ({"ContrastBolusStartTime": "000000", "AcquisitionTime": "051545"}, [None]),
        (INJECTED | {"AcquisitionDateTime": "20260105"}, [None]),
        (INJECTED | {"AcquisitionDateTime": "20260105081500"}, [None]),
        (TAKEN | {"ContrastBolusStartTime": "soon"}, [None]),
        (TAKEN | {"ContrastBolusAgentSequence": [agent("A", "101500"), agent("B", "101000")]}, [None]),
    ],
)
def test_the_time_since_injection(values, expected):
    header = parser.parse(data_set_bytes(file_bytes(image(**values))), syntaxes.EXPLICIT_LITTLE)
    times = angiography.since_injection(header, len(expected))
    assert [time and str(time).removesuffix(" after injection") for time in times] == expected
