from django.contrib import admin
from django.contrib.auth.decorators import login_not_required
from django.urls import include, path, re_path
from django.views.generic import RedirectView

from forum.access.roles import Ability, page
from forum.web.views import healthz

admin.site.site_header = admin.site.site_title = "Forum Archive"
admin.site.index_title = "Administration"
admin.site.enable_nav_sidebar = False

# Django makes the route of the admin's page for each app from whatever is registered, in that order. The released
# route is spelt out, so that it stays as it is when an app gets its first admin page.
_RELEASED_APPS = "access|jobs|nodes|archive|media|worklist|hl7|dicomweb|dimse_gateway|forwarding|link|vna|axes"
_app_page = page(Ability.ADMINISTER)(admin.site.admin_view(admin.site.app_index))

urlpatterns = [
    path("healthz", healthz, name="healthz"),
    path("", include("forum.maintenance.urls")),
    path("dicomweb/", include("dicomweb.urls")),
    # Before the admin site, which would take the checklist's path.
    path("", include("dimse_gateway.urls")),
    path("admin/login/", login_not_required(RedirectView.as_view(pattern_name="login", query_string=True))),
    path("admin/", admin.site.urls),
    path("admin/", include([re_path(f"^(?P<app_label>{_RELEASED_APPS})/$", _app_page)])),
    path("", include("forum.access.urls")),
    path("", include("forum.viewer.urls")),
    path("exchange/vna/", include("vna.urls")),
    path("schedule/", include("worklist.urls")),
    path("", include("worklist.hl7.urls")),
    path("api/v1/", include("worklist.api.urls")),
]
