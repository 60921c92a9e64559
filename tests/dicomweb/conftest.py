import pytest
from dicomweb_client import DICOMwebClient

from forum.access.models import Token
from forum.access.roles import Role


@pytest.fixture
def web(live_server, archive):
    """Yield a dicomweb-client that calls the live server with a clinician's token."""
    client = DICOMwebClient(
        f"{live_server.url}/dicomweb", headers={"Authorization": f"Bearer {Token.issue('viewer', Role.CLINICIAN)}"}
    )
    client._session.trust_env = False
    client.set_http_retry_params(retry=False)
    yield client
    client._session.close()
