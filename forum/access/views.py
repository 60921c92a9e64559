from django.contrib.auth import login
from django.contrib.auth.decorators import login_not_required
from django.contrib.auth.forms import UserCreationForm
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from forum.access import setup
from forum.access.models import User
from forum.access.roles import Role, page


class AdministratorForm(UserCreationForm[User]):
    class Meta:
        model = User
        fields = ["username"]


@login_not_required
def first_administrator(request: HttpRequest, key: str) -> HttpResponse:
    """Show the form behind the one-time set-up link. Once it is filled in, log the new administrator in."""
    if not setup.is_valid(key):
        return render(request, "access/setup.html", status=404)
    form = AdministratorForm(request.POST if request.method == "POST" else None, instance=User(role=Role.ADMIN))
    if not form.is_valid():
        return render(request, "access/setup.html", {"form": form})
    user = form.save(commit=False)
    with transaction.atomic():
        if not setup.use(key):
            return render(request, "access/setup.html", status=404)
        user.save()
    login(request, user, backend="django.contrib.auth.backends.ModelBackend")
    return redirect("checklist")


@page()
def still_here(request: HttpRequest) -> HttpResponse:
    """Answer 204 while the login lasts. Each page asks now and then, so that it closes once its login has timed out."""
    return HttpResponse(status=204)
