from django.urls import path

from dimse_gateway.remote import views

urlpatterns = [
    path("exchange/archives/", views.search, name="remote"),
    path("exchange/archives/<int:key>/below/", views.below, name="remote_below"),
    path("exchange/archives/<int:key>/retrieve/", views.retrieve, name="retrieve"),
    path("exchange/archives/retrievals/", views.retrievals, name="retrievals"),
    path("exchange/archives/retrievals/<int:key>/", views.change, name="retrieval"),
    path("exchange/archives/saved/", views.save, name="save_search"),
    path("exchange/archives/saved/<int:key>/", views.change_saved, name="saved_search"),
]
