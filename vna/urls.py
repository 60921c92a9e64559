from django.urls import path

from vna import pages

urlpatterns = [path("", pages.state, name="vna")]
