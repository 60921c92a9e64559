import pytest

from dimse_gateway.link.models import Station


@pytest.fixture
def station(gateway, tmp_path):
    (folder := tmp_path / "camera").mkdir()
    return Station.objects.create(name="Slit lamp", ae_title="SLIT", modality="OP", folder=folder, settle_seconds=0)
