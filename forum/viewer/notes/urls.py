from django.urls import include, path

from forum.viewer.notes import panel, reviews, views

_of_patient = [
    path("notes/", views.history, name="entries"),
    path("notes/add/", views.add_note, name="add_note"),
    path("notes/<slug:model_name>/<slug:entry_key>/", views.edit, name="edit_entry"),
    path("treatments/add/", views.add_treatment, name="add_treatment"),
    path("values/add/", views.enter_values, name="enter_values"),
    path("panel/", panel.panel, name="panel"),
    path("panel/note/", panel.note, name="panel_note"),
    path("reviewed/", reviews.mark, name="mark_reviewed"),
]
urlpatterns = [
    path("patients/<int:key>/", include(_of_patient)),
    path("review/", reviews.waiting, name="review"),
]
