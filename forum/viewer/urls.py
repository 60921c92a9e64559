from django.urls import path

from forum.viewer import directory, launch, record

urlpatterns = [
    path("", directory.directory, name="home"),
    path("patients/<int:key>/", record.record, name="record"),
    path("launch", launch.launch, name="launch"),
    path("launch/", launch.launch),
]
