from django.urls import path

from dimse_gateway.forwarding import views

urlpatterns = [
    path("patients/<int:key>/send/", views.send, name="send"),
    path("exchange/transfers/", views.listing, name="transfers"),
    path("exchange/transfers/<int:key>/", views.change, name="transfer"),
]
