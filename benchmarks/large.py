"""An index of a million synthetic instances, without their files: how quickly it answers, and how fast it stores."""

import sqlite3
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import psycopg

from benchmarks import data, dimse, servers
from benchmarks.report import Figure
from tests.support import wire
from tests.support.objects import PHOTOGRAPH, dataset
from tests.support.processes import Archive
from tests.support.servers import Postgresql

Table = tuple[int, Callable[[int], dict[str, Any]]]

LONG_RECORD, SHORT_RECORD = 1, 500


def _day(share: float) -> date:
    return date(2006, 1, 1) + timedelta(int(share * 7300))


def _patient(n: int) -> dict[str, Any]:
    family = "".join(chr(97 + n // 26**place % 26) for place in range(3)) + "son"
    names = {
        "name": f"{family.title()}^Given{n}",
        "name_key_1": f"{family}^given{n}^^^^",
        "words": f" {family} given{n}",
    }
    return names | {"patient_id": f"P{n}", "birth_date": f"{date(1930, 1, 1) + timedelta(n * 7 % 30000):%Y%m%d}"}


def tables(instances: int) -> dict[str, Table]:
    """Ten instances to a patient, but for the first, who has 2,000 more."""
    patients, studies = instances // 10, instances // 4

    def study(n: int) -> dict[str, Any]:
        owner = LONG_RECORD if n % (studies // 500) == 0 else 1 + n % patients
        return {
            "patient_id": owner,
            "uid": f"2.25.1.{n}",
            "accession_number": f"A{n}",
            "date": f"{_day(n / studies):%Y%m%d}",
        }

    def instance(n: int) -> dict[str, Any]:
        day = _day(n / instances)
        times = {"acquired_at": f"{day:%Y%m%d}", "received_at": f"{day} 10:00:00"}
        return times | {"series_id": (n + 1) // 2, "uid": f"2.25.3.{n}", "sop_class_uid": PHOTOGRAPH, "path": "none"}

    return {
        "archive_patient": (patients, _patient),
        "archive_study": (studies, study),
        "archive_series": (2 * studies, lambda n: {"study_id": (n + 1) // 2, "uid": f"2.25.2.{n}", "modality": "OP"}),
        "archive_instance": (instances, instance),
    }


def fill(archive: Archive, contents: dict[str, Table]) -> None:
    """The scrub is switched off, since these rows have no files."""
    archive.python_in("from forum.archive.models import StorageSettings; StorageSettings(scrub_mb=0).save()")
    url = archive.environment["FORUM_DATABASE_URL"]
    with closing(psycopg.connect(url) if url else sqlite3.connect(archive.data / "index.sqlite3")) as connection:
        for table, (count, row) in contents.items():
            required = connection.execute(
                "SELECT column_name, data_type FROM information_schema.columns "
                f"WHERE table_name = '{table}' AND is_nullable = 'NO'"
                if url
                else f"SELECT name, type FROM pragma_table_info('{table}') WHERE \"notnull\""
            )
            blank = {
                name: "" if "text" in kind.lower() or "char" in kind else "0" for name, kind in required if name != "id"
            }
            columns, rows = blank | row(1), (tuple((blank | row(n)).values()) for n in range(1, count + 1))
            into = f"{table} ({', '.join(columns)})"
            if url:
                with connection.cursor().copy(f"COPY {into} FROM STDIN") as copy:
                    for values in rows:
                        copy.write_row(values)
            else:
                connection.executemany(f"INSERT INTO {into} VALUES ({', '.join('?' * len(columns))})", rows)
            connection.commit()
        if url:
            # As autovacuum would have done over the years.
            connection.autocommit = True
            connection.execute("VACUUM ANALYZE")
            connection.execute("CHECKPOINT")


def _milliseconds(job: Callable[[], object], times: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        job()
        return (time.perf_counter() - start) * 1000

    return statistics.median(once() for _ in range(times))


def _slowest(name: str, jobs: dict[str, Callable[[], object]], under: float = 50, times: int = 15) -> Figure:
    medians = {what: _milliseconds(job, times) for what, job in jobs.items()}
    worst = max(medians, key=medians.__getitem__)
    detail = ", ".join(f"{what} {took:.0f}" for what, took in medians.items()) if len(jobs) < 5 else worst
    return Figure(name, medians[worst], "ms", under=under, detail=detail)


def _answers(archive: Archive, label: str) -> Iterator[Figure]:
    token = "Bearer " + archive.forum("token", "create", "bench", "--role", "admin").stdout.strip()

    def page(path: str, expected: str = "") -> Callable[[], None]:
        def get() -> None:
            if expected.encode() not in archive.get(path, Authorization=token).read():
                raise SystemExit(f"{path} lacks {expected}.")

        return get

    def find(level: str, **keys: str) -> None:
        peer.send(wire.find_request(dataset(QueryRetrieveLevel=level, **keys)))
        if sum(1 for _ in iter(lambda: peer.response().Status, 0)) < 2:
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


def _on(database: str, urls: list[str], folder: Path, receiver_port: int) -> Iterator[Figure]:
    label = f"a million on {database}"
    with ExitStack() as stack:
        full, empty = (
            stack.enter_context(servers.forum_archive(folder / f"{database}-{n}", receiver_port, url))
            for n, url in enumerate(urls)
        )
        fill(full, tables(1_000_000))
        yield from _answers(full, label)
        small, ratios = sorted((data.made(folder) / "small").iterdir()), []
        for start in range(0, len(small), 200):
            seconds = [
                dimse.timed(dimse.client("storescu", one.dicom_port, *small[start : start + 200]))
                for one in (empty, full)
            ]
            ratios.append(seconds[0] / seconds[1])
        yield Figure(f"{label}: rate of storing, to an empty one's", statistics.median(ratios), "×", at_least=0.8)


def measure(folder: Path, receiver_port: int) -> Iterator[Figure]:
    yield from _on("SQLite", ["", ""], folder, receiver_port)
    with Postgresql(syncs=True) as server:
        yield from _on("PostgreSQL", [server.new_database(), server.new_database()], folder, receiver_port)
