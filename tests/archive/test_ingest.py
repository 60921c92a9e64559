import pytest
from django.db import OperationalError

from forum.archive import signals
from forum.archive.models import HeldKind, Instance
from tests.support.objects import image
from tests.support.stored import put, row_of

pytestmark = pytest.mark.usefixtures("archive")


def test_the_kind_is_noted_when_the_transaction_is_tried_again():
    failures = [OperationalError("The connection has gone stale.")]

    def fail_once(**_):
        if failures:
            raise failures.pop()

    signals.stored.connect(fail_once, Instance)
    try:
        row = row_of(put(image()))
    finally:
        signals.stored.disconnect(fail_once, Instance)
    assert not failures
    assert list(HeldKind.objects.values_list("sop_class_uid", "syntax")) == [(row.sop_class_uid, row.syntax)]
