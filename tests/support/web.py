"""A program with a token, and a person with a browser."""

from contextlib import contextmanager

from django.test import Client
from playwright.sync_api import sync_playwright

from forum.access.models import Token

_NO_OUTSIDE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]


class Api(Client):
    def __init__(self, role):
        super().__init__(enforce_csrf_checks=True, headers={"Authorization": f"Bearer {Token.issue('emr', role)}"})

    def call(self, method, path, body=None, status=200):
        response = getattr(self, method)(f"/api/v1/{path}", body, content_type="application/json")
        assert response.status_code == status, response.text
        return response.json() if response.content else None


@contextmanager
def chromium(path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_NO_OUTSIDE)
        yield browser.new_page()
        browser.close()


class Pages:
    def __init__(self, page, base):
        self.page, self.base, self.errors = page, base, []
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("dialog", lambda dialog: dialog.accept())

    def open(self, path):
        self.page.goto(self.base + path)
        return self.page

    def log_in(self, user, password):
        page = self.open("/")
        page.get_by_label("Username").fill(user.username)
        page.get_by_label("Password").fill(password)
        page.get_by_role("button", name="Log in").click()
        page.wait_for_url(self.base + "/")
