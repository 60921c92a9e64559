from django.urls import path

from dimse_gateway.forwarding import pages as forwarding
from dimse_gateway.remote import pages as remote

urlpatterns = [
    path("patients/<int:key>/send/", forwarding.send, name="send"),
    path("exchange/transfers/", forwarding.listing, name="transfers"),
    path("exchange/transfers/<int:key>/", forwarding.change, name="transfer"),
    path("exchange/archives/", remote.search, name="remote"),
    path("exchange/archives/<int:key>/below/", remote.below, name="remote_below"),
    path("exchange/archives/<int:key>/retrieve/", remote.retrieve, name="retrieve"),
    path("exchange/archives/retrievals/", remote.retrievals, name="retrievals"),
    path("exchange/archives/retrievals/<int:key>/", remote.change, name="retrieval"),
    path("exchange/archives/saved/", remote.save, name="save_search"),
    path("exchange/archives/saved/<int:key>/", remote.change_saved, name="saved_search"),
]
