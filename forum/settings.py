"""Django's settings. What a clinic changes lives in the admin site, and the rest in `environment`."""

import warnings
from pathlib import Path

import django_stubs_ext

from forum import environment

django_stubs_ext.monkeypatch()

DATA_DIR = environment.data_dir()
SECRET_KEY = environment.secret_key(DATA_DIR)
DATABASES = {"default": environment.database(DATA_DIR)}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

TIME_ZONE = environment.time_zone()
USE_I18N = False
FORMAT_MODULE_PATH = "forum.formats"

_url = environment.public_url()
PUBLIC_URL = _url.geturl() if _url else ""
FORCE_SCRIPT_NAME = _url.path if _url and _url.path else None
CSRF_TRUSTED_ORIGINS = [f"{_url.scheme}://{_url.netloc}"] if _url else []
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = PUBLIC_URL.startswith("https:")
# A practice reaches its archive by whatever name or address the machine has.
ALLOWED_HOSTS = ["*"]

INSTALLED_APPS = [
    "forum",
    "forum.access",
    "forum.jobs",
    "forum.nodes",
    "forum.archive",
    "dimse_gateway",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django_q",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "forum.access.middleware.bearer_tokens",
    "django.contrib.auth.middleware.LoginRequiredMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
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
            ]
        },
    }
]
STATIC_URL = f"{FORCE_SCRIPT_NAME or ''}/static/"
# Served from the apps' folders, so that there is no collectstatic step.
WHITENOISE_USE_FINDERS = True

AUTH_USER_MODEL = "access.User"
LOGIN_URL = "admin:login"
LOGIN_REDIRECT_URL = "home"
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ("UserAttributeSimilarity", "MinimumLength", "CommonPassword", "NumericPassword")
]

Q_CLUSTER = {
    "name": "forum",
    "broker_class": "forum.jobs.broker.JobBroker",
    "workers": 3,
    "queue_limit": 1,
    # Job rows have their own lease and record; these two only stop a worker that hangs.
    "timeout": 3600,
    "retry": 7200,
    "save_limit": -1,
    "scheduler": False,
    "catch_up": False,
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"}},
    "handlers": {
        "stderr": {"class": "logging.StreamHandler", "formatter": "plain"},
        "nowhere": {"class": "logging.NullHandler"},
    },
    "root": {"handlers": ["stderr"], "level": "INFO"},
    "loggers": {
        "django": {"handlers": [], "level": "ERROR"},
        # These libraries log attribute values, and logs must hold no patient names.
        **{name: {"handlers": ["nowhere"], "propagate": False} for name in ("pydicom", "pynetdicom")},
        "django-q": {"level": "WARNING"},
    },
}
warnings.filterwarnings("ignore", module="pydicom|pynetdicom")
