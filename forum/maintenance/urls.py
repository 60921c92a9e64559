from django.urls import path

from forum.maintenance import views

urlpatterns = [
    path("metrics", views.metrics, name="metrics"),
    path("status/", views.status, name="status"),
    path("status/resume/", views.resume, name="resume"),
]
