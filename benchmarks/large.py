"""Measures how fast an index of a million synthetic instances answers and stores. The instances have no files."""

import sqlite3
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import psycopg

from benchmarks import data, dimse, servers
from benchmarks.report import Figure
from tests.support import wire
from tests.support.objects import PHOTOGRAPH, dataset
from tests.support.processes import Archive
from tests.support.servers import Postgresql

# How many rows a table gets, and the function that makes the row with a given number, counting from 1.
Table = tuple[int, Callable[[int], dict[str, Any]]]

# The primary keys of a patient with about 2,000 documents, and of one with about a dozen.
LONG_RECORD = 1
SHORT_RECORD = 500


def _day(share: float) -> date:
    """Return the day that lies this share, from 0 to 1, of the way through the archive's twenty years."""
    return date(2006, 1, 1) + timedelta(int(share * 7300))


def _patient(number: int) -> dict[str, Any]:
    """Return the row of the patient with this number, whose family name is three letters and "son"."""
    family = "".join(ascii_lowercase[number // 26**place % 26] for place in range(3)) + "son"
    return {
        "name": f"{family.title()}^Given{number}",
        "name_key_1": f"{family}^given{number}^^^^",
        "words": f" {family} given{number}",
        "patient_id": f"P{number}",
        "birth_date": f"{date(1930, 1, 1) + timedelta(number * 7 % 30000):%Y%m%d}",
    }


def tables(instances: int) -> dict[str, Table]:
    """Describe the rows of an index with this many instances, for `fill`.

    Each patient has about ten instances, except the first, who has 2,000 more.
    """
    patients = instances // 10
    studies = instances // 4

    def study(number: int) -> dict[str, Any]:
        owner = LONG_RECORD if number % (studies // 500) == 0 else 1 + number % patients
        return {
            "patient_id": owner,
            "uid": f"2.25.1.{number}",
            "accession_number": f"A{number}",
            "date": f"{_day(number / studies):%Y%m%d}",
        }

    def series(number: int) -> dict[str, Any]:
        return {"study_id": (number + 1) // 2, "uid": f"2.25.2.{number}", "modality": "OP"}

    def instance(number: int) -> dict[str, Any]:
        day = _day(number / instances)
        return {
            "acquired_at": f"{day:%Y%m%d}",
            "received_at": f"{day} 10:00:00",
            "series_id": (number + 1) // 2,
            "uid": f"2.25.3.{number}",
            "sop_class_uid": PHOTOGRAPH,
            "path": "none",
        }

    return {
        "archive_patient": (patients, _patient),
        "archive_study": (studies, study),
        "archive_series": (2 * studies, series),
        "archive_instance": (instances, instance),
    }


def _blank_row(connection: Any, table: str, is_postgresql: bool) -> dict[str, str]:
    """Return an empty text or a zero for each of the table's columns that cannot be null, except its primary key."""
    if is_postgresql:
        sql = (
            "SELECT column_name, data_type FROM information_schema.columns "
            f"WHERE table_name = '{table}' AND is_nullable = 'NO'"
        )
    else:
        sql = f"SELECT name, type FROM pragma_table_info('{table}') WHERE \"notnull\""
    blank = {}
    for column, column_type in connection.execute(sql):
        if column != "id":
            is_text = "text" in column_type.lower() or "char" in column_type
            blank[column] = "" if is_text else "0"
    return blank


def fill(archive: Archive, contents: dict[str, Table]) -> None:
    """Insert synthetic rows straight into the archive's database.

    The scrub is switched off, since these rows have no files.
    """
    archive.python_in("from forum.archive.models import StorageSettings; StorageSettings(scrub_mb=0).save()")
    url = archive.environment["FORUM_DATABASE_URL"]
    is_postgresql = bool(url)
    connection = psycopg.connect(url) if is_postgresql else sqlite3.connect(archive.data / "index.sqlite3")
    with closing(connection):
        for table, (count, make_row) in contents.items():
            blank = _blank_row(connection, table, is_postgresql)
            columns = list(blank | make_row(1))
            rows = (tuple((blank | make_row(number)).values()) for number in range(1, count + 1))
            into = f"{table} ({', '.join(columns)})"
            if is_postgresql:
                with connection.cursor().copy(f"COPY {into} FROM STDIN") as copy:
                    for values in rows:
                        copy.write_row(values)
            else:
                connection.executemany(f"INSERT INTO {into} VALUES ({', '.join('?' * len(columns))})", rows)
            connection.commit()
        if is_postgresql:
            # As autovacuum would have done over the years.
            connection.autocommit = True
            connection.execute("VACUUM ANALYZE")
            connection.execute("CHECKPOINT")


def _median_milliseconds(job: Callable[[], object], times: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        job()
        return (time.perf_counter() - start) * 1000

    return statistics.median(once() for _ in range(times))


def _slowest(name: str, jobs: dict[str, Callable[[], object]], under: float = 50, times: int = 15) -> Figure:
    """Time each job, and return a figure for the one with the highest median."""
    medians = {what: _median_milliseconds(job, times) for what, job in jobs.items()}
    worst = max(medians, key=medians.__getitem__)
    detail = ", ".join(f"{what} {took:.0f}" for what, took in medians.items()) if len(jobs) < 5 else worst
    return Figure(name, medians[worst], "ms", under=under, detail=detail)


def _answers(archive: Archive, token: str, label: str) -> Iterator[Figure]:
    """Time searches, patient records and admin pages on a filled archive, and yield a figure for each group."""

    def page(path: str, expected: str = "") -> Callable[[], None]:
        """Return a job that fetches this path, and exits unless the answer has the expected text."""

        def get() -> None:
            if expected.encode() not in archive.get(path, Authorization=f"Bearer {token}").read():
                raise SystemExit(f"{path} lacks {expected}.")

        return get

    def find(level: str, **keys: str) -> None:
        """Send a C-FIND, and exit unless it has at least two matches."""
        peer.send(wire.find_request(dataset(QueryRetrieveLevel=level, **keys)))
        matches = 0
        while peer.response().Status != 0:
            matches += 1
        if matches < 2:
            raise SystemExit(f"The query for {keys} found too little.")

    with wire.RawPeer(archive.dicom_port, servers.CLIENT).associate() as peer:
        groups = {
            "name search": {
                "page": page("/?q=abcs", "Abcson"),
                "QIDO": page("/dicomweb/studies?PatientName=abc*", "Abcson"),
                "C-FIND": partial(find, "STUDY", PatientName="abc*", StudyDate=""),
            },
            "a patient's instances": {
                "QIDO": page("/dicomweb/instances?PatientID=P5000", "2.25.3."),
                "C-FIND": partial(find, "IMAGE", PatientID="P5000", SOPInstanceUID=""),
            },
            "a day's studies": {
                "QIDO": page("/dicomweb/studies?StudyDate=20200106", "2.25.1."),
                "C-FIND": partial(
                    find, "STUDY", StudyDate="20200106", ModalitiesInStudy="", NumberOfStudyRelatedInstances=""
                ),
            },
            "the record": {
                "12 documents": page(f"/patients/{SHORT_RECORD}/", "Photograph"),
                "2,000": page(f"/patients/{LONG_RECORD}/", "Photograph"),
            },
        }
        yield from (_slowest(f"{label}: {name}", jobs) for name, jobs in groups.items())
    queries = ("", "?p=150", "?q=a", "?q=abcson", "?q=P5000", "?q=2.25.3.77", "?q=nobody", "77/change/")
    paths = [
        f"/admin/archive/{model}/{query}" for model in ("patient", "study", "series", "instance") for query in queries
    ]
    yield _slowest(f"{label}: slowest of 32 admin pages", {path: page(path) for path in paths}, under=500, times=3)


def _measure_on(database: str, urls: list[str], folder: Path, receiver_port: int) -> Iterator[Figure]:
    """Yield the figures for one kind of database. Of the two `urls`, the first is filled and the second not."""
    label = f"a million on {database}"
    with ExitStack() as stack:
        full, empty = (
            stack.enter_context(servers.forum_archive(folder / f"{database}-{number}", receiver_port, url))
            for number, url in enumerate(urls)
        )
        # Commands refuse to run once the index names files that the store lacks, so the token comes first.
        token = full.forum("token", "create", "bench", "--role", "admin").stdout.strip()
        fill(full, tables(1_000_000))
        yield from _answers(full, token, label)
        small = sorted((data.made(folder) / "small").iterdir())
        ratios = []
        for start in range(0, len(small), 200):
            batch = small[start : start + 200]
            seconds_if_empty = dimse.timed(dimse.client("storescu", empty.dicom_port, *batch))
            seconds_if_full = dimse.timed(dimse.client("storescu", full.dicom_port, *batch))
            ratios.append(seconds_if_empty / seconds_if_full)
        yield Figure(f"{label}: rate of storing, to an empty one's", statistics.median(ratios), "×", at_least=0.8)


def measure(folder: Path, receiver_port: int) -> Iterator[Figure]:
    """Yield the figures for a million instances, on SQLite and then on PostgreSQL."""
    yield from _measure_on("SQLite", ["", ""], folder, receiver_port)
    with Postgresql(syncs=True) as server:
        yield from _measure_on("PostgreSQL", [server.new_database(), server.new_database()], folder, receiver_port)
