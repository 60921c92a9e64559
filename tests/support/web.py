"""Clients of the web server: a program with a token, and a person with a browser."""

import asyncio
from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe
from django.test import Client
from playwright.sync_api import sync_playwright

from forum.access.models import Token, User

_NO_OUTSIDE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]


class Api(Client):
    """Django's test client, with a new token of this role."""

    def __init__(self, role):
        super().__init__(enforce_csrf_checks=True, headers={"Authorization": f"Bearer {Token.issue('emr', role)}"})

    def call(self, method, path, body=None, status=200):
        """Send JSON to a path below `/api/v1/`, check the status, and return the decoded answer."""
        response = getattr(self, method)(f"/api/v1/{path}", body, content_type="application/json")
        assert response.status_code == status, response.text
        return response.json() if response.content else None


class Chromium:
    """A browser that serves many tests, since it takes longer to start than most of them take to run.

    Playwright marks its event loop as running in this thread, and Django then takes all code for async code. So the
    mark is set only while the browser is in use.
    """

    def __init__(self, path):
        self._playwright = sync_playwright().start()
        self._loop = asyncio.get_running_loop()
        with self._in_use():
            self._browser = self._playwright.chromium.launch(executable_path=path, args=_NO_OUTSIDE)

    @contextmanager
    def _in_use(self):
        asyncio._set_running_loop(self._loop)
        try:
            yield
        finally:
            asyncio._set_running_loop(None)

    @contextmanager
    def new_page(self):
        """Yield a page that shares no cookies, storage or cache with earlier ones."""
        with self._in_use():
            try:
                yield self._browser.new_page()
            finally:
                for context in self._browser.contexts:
                    context.close()

    def close(self):
        with self._in_use():
            self._browser.close()
            self._playwright.stop()


class Pages:
    """A browser page on the live server. It accepts every dialog, and collects the console's errors."""

    def __init__(self, page, base):
        self.page, self.base, self.errors = page, base, []
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", self._note_error)
        page.on("dialog", lambda dialog: dialog.accept())

    def _note_error(self, message):
        # htmx logs these two when a click replaces a poll that is under way. A failed request logs htmx:sendError too.
        if message.type == "error" and not message.text.startswith(("htmx:afterRequest", "htmx:sendAbort")):
            self.errors.append(message.text)

    def open(self, path):
        self.page.goto(self.base + path)
        return self.page

    def log_in(self, user, password):
        page = self.open("/")
        page.get_by_label("Username").fill(user.username)
        page.get_by_label("Password").fill(password)
        page.get_by_role("button", name="Log in").click()
        page.wait_for_url(self.base + "/")

    def become(self, role):
        """Log out, and log in as a new user who has this role and is named after it."""
        self.page.goto("about:blank")
        self.page.context.clear_cookies()
        self.log_in(User.objects.create_user(str(role), password="iris-lens-42", role=role), "iris-lens-42")

    def check_accessibility(self):
        """Fail if axe finds a serious or critical fault on the page as it is now."""
        # axe would fetch the stylesheets itself, which the content security policy forbids.
        found = Axe().run(self.page, options={"resultTypes": ["violations"], "preload": False}).response["violations"]
        serious = [one for one in found if one["impact"] in ("serious", "critical")]
        assert [(one["id"], [node["html"] for node in one["nodes"]]) for one in serious] == []
