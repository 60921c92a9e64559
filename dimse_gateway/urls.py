from django.urls import include, path

urlpatterns = [
    path("", include("dimse_gateway.link.urls")),
    path("", include("dimse_gateway.forwarding.urls")),
    path("", include("dimse_gateway.remote.urls")),
]
