from django.urls import path
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerSplitView
from rest_framework.routers import SimpleRouter

from forum.archive.api import instances
from forum.clinical.api import Treatments
from forum.measurements.api import Measurements
from worklist.api import orders, patients, procedures

router = SimpleRouter()
router.register("patients", patients.Patients)
router.register("instances", instances.Instances)
router.register("measurements", Measurements)
router.register("treatments", Treatments)
router.register("orders", orders.Orders)
router.register("procedures", procedures.Procedures)

urlpatterns = [
    *router.urls,
    path("schema/", SpectacularAPIView.as_view(), name="schema"),
    path("docs/", SpectacularSwaggerSplitView.as_view(url_name="schema"), name="api_docs"),
]
