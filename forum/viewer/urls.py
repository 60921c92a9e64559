from django.urls import URLPattern, URLResolver, include, path

from forum.viewer.views import (
    directory,
    documents,
    exports,
    imports,
    launch,
    marks,
    measurements,
    record,
    recycle_bin,
    repair,
)

_of_document = [
    path("pane/", documents.pane, name="document_pane"),
    path("marks/", marks.marks, name="document_marks"),
    path("thumbnail", documents.thumbnail, name="document_thumbnail"),
    path("frames/<int:number>", documents.frame, name="document_frame"),
    path("video", documents.video, name="document_video"),
    path("dicom", documents.dicom, name="document_dicom"),
    path("file", documents.plain, name="document_file"),
    path("tags/", documents.tags, name="document_tags"),
    path("print/", documents.printable, name="document_print"),
]
_of_patient: list[URLPattern | URLResolver] = [
    path("", record.record, name="record"),
    path("view/", documents.viewer, name="viewer"),
    path("view/filmstrip/", documents.contents_of_filmstrip, name="filmstrip"),
    path("documents/<int:instance_key>/", include(_of_document)),
    path("import/", imports.import_files, name="import"),
    path("export/", exports.export, name="export"),
    path("measurements/", measurements.summary, name="measurements"),
    path("measurements/latest/", measurements.latest, name="latest_values"),
    path("edit/", repair.edit, name="edit"),
    path("merge/", repair.merge, name="merge"),
    path("keep-apart/", repair.keep_apart, name="keep_apart"),
    path("reassign/", repair.reassign, name="reassign"),
    path("change-eye/", repair.change_eye, name="change_eye"),
    path("delete/", recycle_bin.delete, name="delete"),
    path("bin/", recycle_bin.contents, name="bin"),
]
urlpatterns = [
    path("", directory.directory, name="home"),
    path("patients/<int:key>/", include(_of_patient)),
    path("", include("forum.viewer.notes.urls")),
    path("", include("forum.viewer.reports.urls")),
    path("import/", imports.import_files, name="import"),
    path("exchange/discs/", exports.discs, name="discs"),
    path("conflicts/", repair.conflicts, name="conflicts"),
    path("corrections/<int:key>/undo/", repair.undo, name="undo"),
    path("bin/", recycle_bin.contents, name="bin"),
    path("bin/restore/", recycle_bin.restore, name="restore"),
    path("bin/purge/", recycle_bin.purge, name="purge"),
    path("launch", launch.launch, name="launch"),
    path("launch/", launch.launch),
]
