from django.contrib.auth import views as auth
from django.contrib.auth.decorators import login_not_required
from django.urls import path, reverse_lazy

from forum.access import views
from forum.access.roles import page

_password = auth.PasswordChangeView.as_view(template_name="access/password.html", success_url=reverse_lazy("home"))

urlpatterns = [
    path("login/", auth.LoginView.as_view(template_name="access/login.html"), name="login"),
    path("logout/", login_not_required(auth.LogoutView.as_view(next_page="login")), name="logout"),
    path("password/", page()(_password), name="password"),
    path("still-here/", views.still_here, name="still_here"),
    path("setup/<str:key>/", views.first_administrator, name="setup"),
]
