"""The routes of DICOMweb. A UID in a path is captured as `study`, `series` or `instance`."""

from django.urls import re_path

from dicomweb import bulk, qido, rendered, stow, wado
from dicomweb.endpoints import endpoint
from forum.archive.attributes import Level

_UID = "[0-9A-Za-z._-]{1,128}"
_STUDY = f"^studies/(?P<study>{_UID})"
_SERIES = f"{_STUDY}/series/(?P<series>{_UID})"
_INSTANCE = f"{_SERIES}/instances/(?P<instance>{_UID})"
_FRAMES = f"{_INSTANCE}/frames/(?P<numbers>[^/]+)"
_BULK_PATH = "(?:[0-9A-Fa-f]{8}/[0-9]{1,7}/){0,64}[0-9A-Fa-f]{8}"
_search = endpoint(qido.search)

urlpatterns = [
    re_path(f"{_FRAMES}/?$", endpoint(bulk.frames)),
    re_path("^studies/?$", endpoint(qido.search, stow.store), {"level": Level.STUDY}),
    *(re_path(f"{start}series/?$", _search, {"level": Level.SERIES}) for start in ("^", f"{_STUDY}/")),
    *(re_path(f"{start}instances/?$", _search, {"level": Level.IMAGE}) for start in ("^", f"{_STUDY}/", f"{_SERIES}/")),
    re_path(f"{_STUDY}/?$", endpoint(wado.retrieve, stow.store)),
    *(re_path(f"{start}/?$", endpoint(wado.retrieve)) for start in (_SERIES, _INSTANCE)),
    *(re_path(f"{start}/metadata/?$", endpoint(wado.metadata)) for start in (_STUDY, _SERIES, _INSTANCE)),
    *(re_path(f"{start}/rendered/?$", endpoint(rendered.of_many)) for start in (_STUDY, _SERIES)),
    *(re_path(f"{start}/rendered/?$", endpoint(rendered.of_instance)) for start in (_INSTANCE, _FRAMES)),
    *(
        re_path(f"{start}/thumbnail/?$", endpoint(rendered.thumbnail))
        for start in (_STUDY, _SERIES, _INSTANCE, _FRAMES)
    ),
    re_path(f"{_INSTANCE}/bulk/(?P<path>{_BULK_PATH})$", endpoint(bulk.bulk)),
    re_path("^(?:wado/?)?$", endpoint(rendered.wado_uri)),
]
