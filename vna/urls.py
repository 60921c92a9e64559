from django.urls import path

from vna import views

urlpatterns = [path("", views.state, name="vna")]
