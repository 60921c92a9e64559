from django.urls import path

from dimse_gateway.link import views

urlpatterns = [
    path("stations/", views.first, name="stations"),
    path("stations/flag/", views.flag, name="station_flag"),
    path("stations/<int:key>/", views.station_page, name="station"),
    path("stations/<int:key>/patients/", views.chooser, name="station_chooser"),
    path("stations/<int:key>/files/", views.files, name="station_files"),
    path("stations/<int:key>/files/change/", views.change, name="station_change"),
    path("stations/<int:key>/files/<int:file_key>/", views.preview, name="station_preview"),
    path("stations/<int:key>/test/", views.test, name="station_test"),
]
