"""Empties the PostgreSQL test database after a test.

Django's flush truncates every table, which rebuilds each of their indexes. A test fills only a few.
"""

from django.db import connection, transaction

from forum.access.models import AuditEvent


def empty_postgresql():
    """Delete all rows from the test database, including those of the audit trail."""
    audit = AuditEvent._meta.db_table
    with connection.cursor() as cursor:
        tables = _tables_with_rows(cursor)
        if not tables:
            return
        # Foreign keys are checked at the commit, so the order does not matter.
        with transaction.atomic():
            cursor.execute(f'ALTER TABLE "{audit}" DISABLE TRIGGER USER')
            cursor.execute("; ".join(f"DELETE FROM {table}" for table in tables))
            cursor.execute(f'ALTER TABLE "{audit}" ENABLE TRIGGER USER')
        # Or the next test's rows would fill the gaps, and their order would depend on which tests ran before.
        cursor.execute(f"VACUUM {', '.join(tables)}")


def _tables_with_rows(cursor):
    names = connection.introspection.django_table_names(only_existing=True, include_views=False)
    tables = map(connection.ops.quote_name, names)
    cursor.execute(" UNION ALL ".join(f"SELECT '{table}' WHERE EXISTS (SELECT FROM {table})" for table in tables))
    return [table for (table,) in cursor.fetchall()]
