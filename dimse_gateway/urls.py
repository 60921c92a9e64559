from django.urls import include, path

from dimse_gateway import views

urlpatterns = [
    path("admin/checklist/", views.show_checklist, name="checklist"),
    path("admin/checklist/progress/", views.progress, name="checklist_progress"),
    path("admin/refused/flag/", views.refused_flag, name="refused_flag"),
    path("", include("dimse_gateway.link.urls")),
    path("", include("dimse_gateway.forwarding.urls")),
    path("", include("dimse_gateway.remote.urls")),
]
