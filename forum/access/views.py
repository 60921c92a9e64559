from django.contrib.auth import login
from django.contrib.auth.decorators import login_not_required
from django.contrib.auth.forms import UserCreationForm
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache

from forum.access import setup
from forum.access.models import Role, User


class AdministratorForm(UserCreationForm[User]):
    class Meta:
        model = User
        fields = ["username"]


@login_not_required
@never_cache
def first_administrator(request: HttpRequest, key: str) -> HttpResponse:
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
    login(request, user)
    return redirect("home")
