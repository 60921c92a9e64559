import pytest

from dimse_gateway.link.models import Station


@pytest.fixture
def station(gateway, tmp_path):
    """Create a link station that watches an empty folder, and takes its files without waiting."""
    (folder := tmp_path / "camera").mkdir()
    return Station.objects.create(name="Slit lamp", ae_title="SLIT", modality="OP", folder=folder, settle_seconds=0)
