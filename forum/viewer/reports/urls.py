from django.urls import path

from forum.viewer.reports import views

urlpatterns = [path("patients/<int:key>/report/", views.report, name="report")]
