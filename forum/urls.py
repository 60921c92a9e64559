from django.contrib import admin
from django.urls import path
from django.views.generic import RedirectView

from forum import health
from forum.access import views as access

admin.site.site_header = admin.site.site_title = "Forum Archive"
admin.site.index_title = "Administration"
admin.site.site_url = None
admin.site.enable_nav_sidebar = False

urlpatterns = [
    path("", RedirectView.as_view(pattern_name="admin:index"), name="home"),
    path("healthz", health.healthz, name="healthz"),
    path("setup/<str:key>/", access.first_administrator, name="setup"),
    path("admin/", admin.site.urls),
]
