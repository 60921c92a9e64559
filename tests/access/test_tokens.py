import pytest
from django.core.management import call_command
from django.utils import timezone

from forum.access.models import Token

pytestmark = pytest.mark.usefixtures("archive")


def test_a_token_works_until_it_is_revoked_and_is_not_stored(client, capsys):
    call_command("token", "create", "script", "--role", "admin")
    (secret,) = capsys.readouterr().out.split()
    headers = {"Authorization": f"Bearer {secret}"}
    assert client.get("/admin/", headers=headers).status_code == 200
    assert secret not in str(Token.objects.values().get())
    Token.objects.update(revoked_at=timezone.now())
    assert client.get("/admin/", headers=headers).status_code == 401


def test_strangers_get_little_but_the_health_check(client):
    assert client.get("/healthz").json() == {"status": "ok"}
    assert [client.get(path).status_code for path in ("/", "/admin/", "/setup/guess/")] == [302, 302, 404]
