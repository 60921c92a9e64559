"""An index of a million synthetic instances, without their files, and how quickly it answers."""

import sqlite3
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks import servers
from benchmarks.dimse import client, timed
from benchmarks.report import Figure

_DAY = "strftime('%Y%m%d', '2006-01-01', '+' || (n * 7300 / {}) || ' days')"
_FAMILY = "char(97 + n % 26, 97 + n / 26 % 26, 97 + n / 676 % 26) || 'son'"
# For each table: how many rows, and each column as an expression in the row's number.
ROWS = {
    "archive_patient": (
        100_000,
        {
            "patient_id": "'P' || n",
            "name": f"upper({_FAMILY}) || '^Given' || n",
            "name_key_1": f"{_FAMILY} || '^given' || n || '^^^^'",
            "words": f"' ' || {_FAMILY} || ' given' || n",
            "birth_date": "strftime('%Y%m%d', '1930-01-01', '+' || (n * 7 % 30000) || ' days')",
        },
    ),
    "archive_study": (
        250_000,
        {
            "patient_id": "1 + n % 100000",
            "uid": "'2.25.1.' || n",
            "accession_number": "'A' || n",
            "date": _DAY.format(250_000),
        },
    ),
    "archive_series": (500_000, {"study_id": "(n + 1) / 2", "uid": "'2.25.2.' || n", "modality": "'OP'"}),
    "archive_instance": (
        1_000_000,
        {
            "series_id": "(n + 1) / 2",
            "uid": "'2.25.3.' || n",
            "path": "'none'",
            "sop_class_uid": "'1.2.840.10008.5.1.4.1.1.77.1.5.1'",
            "acquired_at": _DAY.format(1_000_000),
            "received_at": "datetime('2006-01-01', '+' || (n * 10) || ' minutes')",
        },
    ),
}
_ADMIN_PAGES = [
    f"/admin/archive/{model}/{query}"
    for model in ("patient", "study", "series", "instance")
    for query in ("", "?p=150", "?q=a", "?q=abcson", "?q=P5000", "?q=2.25.3.77", "?q=nobody", "77/change/")
]
_QUERIES = [
    "STUDY PatientName=abc* StudyDate",
    "STUDY StudyDate=20200101-20200107 ModalitiesInStudy NumberOfStudyRelatedInstances",
    "SERIES StudyInstanceUID=2.25.1.77 Modality",
    "IMAGE PatientID=P5000 SOPInstanceUID",
    "IMAGE PatientID=P500* PatientBirthDate=19300101-19991231 SOPInstanceUID",
]


def fill(database: Path, rows: dict[str, tuple[int, dict[str, str]]]) -> None:
    with closing(sqlite3.connect(database)) as connection, connection:
        for table, (count, given) in rows.items():
            required = connection.execute(f"SELECT name, type FROM pragma_table_info('{table}') WHERE \"notnull\"")
            columns = {name: "''" if kind.lower().startswith(("text", "varchar")) else "0" for name, kind in required}
            columns |= ({"id": "n"} if "id" in columns else {}) | given
            connection.execute(
                f"WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT {count}) "
                f"INSERT INTO {table} ({', '.join(columns)}) SELECT {', '.join(columns.values())} FROM numbers"
            )


def _slowest(name: str, jobs: dict[str, Callable[[], object]]) -> Figure:
    def once(job: Callable[[], object]) -> float:
        start = time.perf_counter()
        job()
        return (time.perf_counter() - start) * 1000

    medians = {what: statistics.median(once(job) for _ in range(3)) for what, job in jobs.items()}
    worst = max(medians, key=lambda what: medians[what])
    return Figure(f"a million instances: slowest of {len(jobs)} {name}", medians[worst], "ms", under=500, detail=worst)


def measure(folder: Path, receiver_port: int) -> list[Figure]:
    with servers.forum_archive(folder / "million", receiver_port) as archive:
        fill(archive.data / "index.sqlite3", ROWS)
        token = "Bearer " + archive.forum("token", "create", "bench", "--role", "admin").stdout.strip()

        def page(path: str) -> None:
            archive.get(path, Authorization=token).read()

        def find(query: str) -> None:
            keys = [part for key in f"QueryRetrieveLevel={query}".split() for part in ("-k", key)]
            timed(client("findscu", archive.dicom_port, "-S", "-q", *keys))

        return [
            _slowest("admin pages", {path: partial(page, path) for path in _ADMIN_PAGES}),
            _slowest("C-FINDs", {query: partial(find, query) for query in _QUERIES}),
        ]
