from django.urls import path

from worklist.hl7 import views

urlpatterns = [
    path("held/", views.held, name="held"),
    path("held/flag/", views.flag, name="held_flag"),
    path("held/<int:key>/", views.decide, name="decide_held"),
    path("patients/<int:key>/held/", views.notice, name="held_notice"),
]
