from django.contrib import admin

from dicomweb.models import WebSettings
from forum.access.admin_bases import SingletonAdmin

admin.site.register(WebSettings, SingletonAdmin)
