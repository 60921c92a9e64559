from django.urls import path

from worklist.views import reception, scheduler

app_name = "worklist"
urlpatterns = [
    path("", scheduler.day, name="day"),
    path("week/", scheduler.week, name="week"),
    path("today/", scheduler.todays_patients, name="today"),
    path("register/", reception.register, name="register"),
    path("patients/<int:key>/", reception.order, name="order"),
    path("patients/<int:key>/check-in/", reception.check_in, name="check_in"),
    path("patients/<int:key>/open/", scheduler.of_patient, name="of_patient"),
    path("orders/<int:key>/", reception.change, name="change"),
    path("orders/<int:key>/cancel/", reception.cancel, name="cancel"),
]
