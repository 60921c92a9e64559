"""The product's settings, on a scratch data folder. Tests never touch a real one."""

import atexit
import os
import shutil
import tempfile

os.environ["FORUM_DATA_DIR"] = tempfile.mkdtemp(prefix="forum-tests-")
os.environ["FORUM_TIME_ZONE"] = "Europe/Berlin"
for name in ("PUBLIC_URL", "STORAGE_URL", "TLS_CERT", "TLS_KEY", "TLS_CA", "TRUSTED_PROXIES"):
    os.environ.pop(f"FORUM_{name}", None)
# Its own variable, so that a shell that is set up for a real archive cannot send tests there.
os.environ["FORUM_DATABASE_URL"] = os.environ.get("FORUM_TEST_DATABASE_URL", "")
atexit.register(shutil.rmtree, os.environ["FORUM_DATA_DIR"], ignore_errors=True)

from forum.settings import *  # noqa: F403
from forum.settings import DATA_DIR, DATABASES

if "sqlite" in DATABASES["default"]["ENGINE"]:
    # Threads cannot share a database that is in memory.
    DATABASES["default"]["TEST"] = {"NAME": str(DATA_DIR / "test.sqlite3")}
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
