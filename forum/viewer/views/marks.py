"""Lists, adds, labels and removes the marks on a document, for the viewer's script."""

from django import forms
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from forum.access.audit import Actor
from forum.access.roles import Ability, require
from forum.archive import outgoing
from forum.archive.errors import BadField, Refused, WrongState
from forum.archive.models import Instance
from forum.clinical import entries
from forum.clinical.models import Mark
from forum.viewer import marks as document_marks
from forum.viewer import panes
from forum.viewer.views.documents import document_page


class _NewMarkForm(forms.Form):
    kind = forms.ChoiceField(choices=Mark.Kind.choices)
    frame = forms.IntegerField()
    x1 = forms.FloatField(required=False)
    y1 = forms.FloatField(required=False)
    x2 = forms.FloatField(required=False)
    y2 = forms.FloatField(required=False)
    label = forms.CharField(required=False)
    # That of the document when it was drawn.
    state = forms.CharField()


class _ChangeForm(forms.Form):
    mark = forms.UUIDField()
    version = forms.IntegerField()
    label = forms.CharField(required=False)
    remove = forms.BooleanField(required=False)


@document_page()
def marks(request: HttpRequest, instance: Instance) -> HttpResponse:
    """Render a document's marks. A POST first adds one, or else labels or removes the `mark` that it names."""
    if request.method == "POST":
        require(request.user, Ability.WRITE)
        try:
            if "mark" in request.POST:
                _change(request, instance)
            else:
                _add(request, instance)
        except Refused as error:
            status = 400 if isinstance(error, BadField) else 409
            return HttpResponse(str(error), content_type="text/plain; charset=utf-8", status=status)
    return render(request, "viewer/_marks.html", {"marks": document_marks.on(instance, outgoing.header(instance))})


def _add(request: HttpRequest, instance: Instance) -> None:
    form = _NewMarkForm(request.POST)
    _require_valid(form)
    given = form.cleaned_data
    if given["state"] != panes.state_of(instance):
        raise WrongState("The document has just been changed. Look at it again before you mark it.")
    points = [[given["x1"], given["y1"]], [given["x2"], given["y2"]]]
    mark = Mark(kind=given["kind"], frame=given["frame"], points=points, label=given["label"])
    document_marks.add(instance, mark, Actor.of(request))


def _change(request: HttpRequest, instance: Instance) -> None:
    form = _ChangeForm(request.POST)
    _require_valid(form)
    given = form.cleaned_data
    patient = instance.series.study.patient
    mark = Mark.of(patient).filter(instance=instance, pk=given["mark"]).first()
    if not mark:
        raise WrongState("This mark has just been removed.")
    if given["remove"]:
        entries.remove(mark, patient, Actor.of(request), given["version"])
    else:
        entries.change(mark, {"label": given["label"]}, patient, Actor.of(request), given["version"])


def _require_valid(form: forms.Form) -> None:
    """Raise `BadField` for the form's first error, if it has one."""
    for field, errors in form.errors.items():
        raise BadField(field, f"{field.capitalize()}: {errors[0]}")
