from django.urls import path

from dimse_gateway.forwarding import pages as forwarding
from dimse_gateway.link import pages as link
from dimse_gateway.remote import pages as remote

urlpatterns = [
    path("stations/", link.first, name="stations"),
    path("stations/flag/", link.flag, name="station_flag"),
    path("stations/<int:key>/", link.station_page, name="station"),
    path("stations/<int:key>/patients/", link.chooser, name="station_chooser"),
    path("stations/<int:key>/files/", link.files, name="station_files"),
    path("stations/<int:key>/files/change/", link.change, name="station_change"),
    path("stations/<int:key>/files/<int:file_key>/", link.preview, name="station_preview"),
    path("stations/<int:key>/test/", link.test, name="station_test"),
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
