"""Tests how the admin site is grouped, and what its forms fold away."""

import re

import pytest
from axes.models import AccessAttempt
from django.contrib import admin
from django.test import Client
from django.urls import reverse

from dimse_gateway.forwarding.models import Rule
from forum.access import admin_groups
from forum.access.models import User
from forum.nodes.models import NetworkSettings, Node
from worklist.models import Procedure


def list_url(model):
    return reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")


def breadcrumbs(response):
    return re.findall(r">([^<]+)</a>", re.search(r'aria-label="Breadcrumbs">(.*?)</nav>', response.text, re.S)[1])


def test_every_model_has_a_place_and_a_purpose(administrator):
    response = administrator.get("/admin/")
    groups = admin_groups.grouped(response.context["available_apps"])
    entries = [entry for group in groups for entry in group.entries]
    assert sorted(entry.url for entry in entries) == sorted(map(list_url, admin.site._registry))
    assert [entry.label for entry in entries if not entry.purpose] == []
    assert all(f'href="{entry.url}"' in response.text for entry in entries)
    assert len(groups) <= 7 and 'aria-label="Main"' in response.text


def test_a_model_without_a_place_still_shows(administrator, monkeypatch):
    monkeypatch.delitem(admin_groups._GROUPS["Share images"], "forwarding.rule")
    assert list_url(Rule) in administrator.get("/admin/").text.partition("Other settings")[2]
    assert breadcrumbs(administrator.get(list_url(Rule))) == ["Admin", "Other settings"]


@pytest.mark.parametrize("page", ["add/", "{}/change/", "{}/history/", "{}/delete/"])
def test_breadcrumbs_name_the_task(administrator, page):
    response = administrator.get(list_url(Node) + page.format(Node.objects.create(ae_title="OCT1").pk))
    assert breadcrumbs(response) == ["Admin", "Connect devices", "Devices (nodes)"]
    assert "Instruments and network" not in response.text


def test_the_page_of_an_app_shows_the_tasks(administrator):
    text = administrator.get("/admin/nodes/").text
    assert "Connect devices" in text and "Instruments and network" not in text


def test_a_form_shows_few_fields_and_folds_none_that_must_be_filled_in(administrator):
    for model in admin.site._registry:
        response = administrator.get(list_url(model) + "add/")
        if response.status_code == 403:
            response = administrator.get(list_url(model), follow=True)
        form = response.context.get("adminform") or []
        shown = [field for fieldset in form if not fieldset.is_collapsible for line in fieldset for field in line]
        folded = [field.field for fieldset in form if fieldset.is_collapsible for line in fieldset for field in line]
        assert len(shown) <= 10, model
        assert [field.name for field in folded if field.field.required and field.value() in (None, "")] == []


def test_a_folded_field_with_an_error_is_unfolded(administrator):
    url = f"{list_url(NetworkSettings)}1/change/"
    values = administrator.get(url).context["adminform"].form.initial
    text = administrator.post(url, values | {"max_matches": 0}).text
    assert "<h2>Limits</h2>" in text and "<summary>Timeouts</summary>" in text
    assert "Saved." in administrator.post(url, values | {"max_matches": 7}, follow=True).text
    assert NetworkSettings.load().max_matches == 7


def test_the_devices_of_a_procedure_are_checkboxes(administrator):
    node = Node.objects.create(ae_title="OCT1")
    response = administrator.get(list_url(Procedure) + "add/")
    assert f'type="checkbox" name="stations" value="{node.pk}"' in response.text
    values = {"name": "Macula", "code": "MAC", "modality": "OPT", "coding_scheme": "L", "stations": [node.pk]}
    administrator.post(list_url(Procedure) + "add/", values)
    assert Procedure.objects.get().stations.get() == node


def test_a_person_is_added_with_a_name_and_a_role(administrator):
    passwords = dict.fromkeys(["password1", "password2"], "iris-lens-42")
    values = {"username": "zoe", "role": "clinician", "last_name": "Müller", **passwords}
    assert "Reset password" in administrator.post(list_url(User) + "add/", values, follow=True).text
    assert User.objects.get(last_name="Müller", role="clinician").check_password("iris-lens-42")
    administrator.post(f"{list_url(User)}{User.objects.get(username='zoe').pk}/change/", values | {"role": "reception"})
    assert User.objects.get(role="reception").check_password("iris-lens-42")


def test_deleting_an_attempt_lifts_the_lock_out(administrator):
    User.objects.create_user("zoe", password="iris-lens-42", role="clinician")

    def log_in(password):
        return Client().post("/login/", {"username": "zoe", "password": password}).status_code

    assert [log_in("wrong") for _ in range(5)][-1] == log_in("iris-lens-42") == 429
    assert 'field-is_locked">Yes' in administrator.get(list_url(AccessAttempt)).text
    administrator.post(f"{list_url(AccessAttempt)}{AccessAttempt.objects.get().pk}/delete/", {"post": "yes"})
    assert log_in("iris-lens-42") == 302
