"""Django's settings. What a clinic changes lives in the admin site, and the rest in `environment`."""

import os
import warnings
from datetime import timedelta
from pathlib import Path

import django_stubs_ext

from forum import environment
from forum.server import proxies

django_stubs_ext.monkeypatch()

DATA_DIR = environment.data_dir()
SECRET_KEY = environment.secret_key(DATA_DIR)
DATABASES = {"default": environment.database(DATA_DIR, os.environ.get("FORUM_DATABASE_URL", ""))}
STORAGE_URL = environment.storage_url(os.environ.get("FORUM_STORAGE_URL", ""))
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

TIME_ZONE = environment.time_zone()
USE_I18N = False
FORMAT_MODULE_PATH = "forum.web.formats"

_url = environment.public_url()
PUBLIC_URL = _url.geturl() if _url else ""
# The start of the links that we put in messages. `forum serve` tells its child processes where it listens.
LINK_BASE = PUBLIC_URL or os.environ.get("_FORUM_SERVED_URL", "http://127.0.0.1:8000")
FORCE_SCRIPT_NAME = _url.path if _url and _url.path else None
CSRF_TRUSTED_ORIGINS = [f"{_url.scheme}://{_url.netloc}"] if _url else []
TRUSTED_PROXIES = proxies.trusted_networks()
TLS_CERT, TLS_KEY, TLS_CA = environment.tls_files()
SERVES_HTTPS = bool(TLS_CERT) and not os.environ.get("FORUM_PLAIN_HTTP")
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = SECURE_SSL_REDIRECT = SERVES_HTTPS or PUBLIC_URL.startswith("https:")
SECURE_SSL_HOST = _url.netloc if _url else None
SECURE_HSTS_SECONDS = 365 * 86_400 if SECURE_SSL_REDIRECT else 0
# HSTS for subdomains, and preloading, would bind hosts of the clinic's that are not ours.
SILENCED_SYSTEM_CHECKS = ["security.W005", "security.W021"]
# A practice reaches its archive by whatever name or address the machine has.
ALLOWED_HOSTS = ["*"]

INSTALLED_APPS = [
    "forum",
    "forum.access",
    "forum.jobs",
    "forum.nodes",
    "forum.archive",
    "forum.clinical",
    "forum.measurements",
    "forum.media",
    "forum.viewer",
    "forum.maintenance",
    "worklist",
    "worklist.hl7",
    "dicomweb",
    "dimse_gateway",
    "dimse_gateway.forwarding",
    "dimse_gateway.link",
    "dimse_gateway.remote",
    "vna",
    "forum.demo",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django.forms",
    "axes",
    "django_filters",
    "django_htmx",
    "django_q",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "rest_framework",
]
MIDDLEWARE = [
    "forum.web.security.middleware",
    "forum.web.body_limits.middleware",
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "dicomweb.cors.middleware",
    "dicomweb.compression.middleware",
    "forum.maintenance.middleware.require_live_index",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "forum.access.middleware.AccessMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "axes.middleware.AxesMiddleware",
]
ROOT_URLCONF = "forum.urls"

# The wheel carries the templates inside the package.
_package = Path(__file__).parent
_templates = _package / "templates" if (_package / "templates").is_dir() else _package.parent / "templates"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [_templates],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
                "forum.access.middleware.abilities",
            ],
            "builtins": ["django.templatetags.static", "forum.templatetags.clinic"],
        },
    }
]
FORM_RENDERER = "django.forms.renderers.TemplatesSetting"
STATIC_URL = f"{FORCE_SCRIPT_NAME or ''}/static/"
# Served from the apps' folders, so that there is no collectstatic step.
WHITENOISE_USE_FINDERS = True

AUTH_USER_MODEL = "access.User"
LOGIN_URL = "login"
LOGIN_REDIRECT_URL = "home"
LOGOUT_REDIRECT_URL = "login"
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": "django.contrib.auth.password_validation.UserAttributeSimilarityValidator"},
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator"},
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
    {"NAME": "django.contrib.auth.password_validation.NumericPasswordValidator"},
]
AUTHENTICATION_BACKENDS = ["axes.backends.AxesStandaloneBackend", "django.contrib.auth.backends.ModelBackend"]
SESSION_EXPIRE_AT_BROWSER_CLOSE = True
# A message may name a patient, so it must not travel in a cookie.
MESSAGE_STORAGE = "django.contrib.messages.storage.session.SessionStorage"
# Lock out a name and an address together, because a whole clinic may share one address.
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]
AXES_FAILURE_LIMIT = 5
AXES_COOLOFF_TIME = timedelta(minutes=10)
AXES_RESET_ON_SUCCESS = True
AXES_RESET_COOL_OFF_ON_FAILURE_DURING_LOCKOUT = False
AXES_LOCKOUT_TEMPLATE = "access/locked.html"
AXES_VERBOSE = False
# These are kept out of the log and the stored attempts. `next` may be a search for a patient's name.
AXES_SENSITIVE_PARAMETERS = ["username", "next"]

DATA_UPLOAD_MAX_MEMORY_SIZE = 1 << 20
# No form takes a file, so none is ever written to disk.
FILE_UPLOAD_HANDLERS = ["django.core.files.uploadhandler.MemoryFileUploadHandler"]
REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["forum.web.rest.permissions.TokenOrLogin"],
    "DEFAULT_PERMISSION_CLASSES": ["forum.web.rest.permissions.ByRole"],
    "DEFAULT_THROTTLE_CLASSES": ["rest_framework.throttling.UserRateThrottle"],
    "DEFAULT_THROTTLE_RATES": {"user": "500/second"},
    # `forum.web.security` has already put the client's address in REMOTE_ADDR.
    "NUM_PROXIES": 0,
    "DEFAULT_PARSER_CLASSES": [
        "forum.web.rest.formats.JsonParser",
        "forum.web.rest.formats.XmlParser",
        "forum.web.rest.formats.TextXmlParser",
    ],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer", "forum.web.rest.formats.XmlRenderer"],
    "DEFAULT_FILTER_BACKENDS": ["forum.web.rest.listing.StrictFilters"],
    "DEFAULT_PAGINATION_CLASS": "forum.web.rest.listing.Pages",
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "EXCEPTION_HANDLER": "forum.archive.api.errors.respond",
}
SPECTACULAR_SETTINGS = {
    "TITLE": "Forum Archive",
    "VERSION": "1",
    "SERVE_INCLUDE_SCHEMA": False,
    "SERVE_PERMISSIONS": ["rest_framework.permissions.IsAuthenticated"],
    "SCHEMA_PATH_PREFIX": "/api/v1",
    "SERVERS": [{"url": FORCE_SCRIPT_NAME}] if FORCE_SCRIPT_NAME else [],
    "COMPONENT_SPLIT_REQUEST": True,
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
    "SWAGGER_UI_SETTINGS": {"validatorUrl": None},
}

Q_CLUSTER = {
    "name": "forum",
    "broker_class": "forum.jobs.broker.JobBroker",
    "workers": 8,
    "queue_limit": 1,
    # `forum.jobs.watchdog` ends a worker that hangs. This ends one that loops, once its job is given up anyway.
    "timeout": 14 * 86_400,
    # Job rows have their own lease, but django-q2 warns unless this is longer than the timeout.
    "retry": 15 * 86_400,
    "save_limit": -1,
    "scheduler": False,
    "catch_up": False,
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"}},
    "filters": {"privacy": {"()": "forum.server.log_privacy.PrivacyFilter"}},
    "handlers": {
        "stderr": {"class": "logging.StreamHandler", "formatter": "plain", "filters": ["privacy"]},
        "nowhere": {"class": "logging.NullHandler"},
    },
    "root": {"handlers": ["stderr"], "level": "INFO"},
    "loggers": {
        "django": {"handlers": [], "level": "ERROR"},
        # These libraries log attribute values, and logs must hold no patient names.
        "pydicom": {"handlers": ["nowhere"], "propagate": False},
        "pynetdicom": {"handlers": ["nowhere"], "propagate": False},
        "axes": {"level": "WARNING"},
        "django-q": {"level": "WARNING"},
    },
}
warnings.filterwarnings("ignore", module="pydicom|pynetdicom")
