"""Keeps the import paths of earlier releases working. Our own code uses the present paths."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Each old path gives the same module object as the present one. A package takes along the modules that are not listed.
MODULES = {
    "dicomweb.answers": "dicomweb.dataset_responses",
    "dicomweb.assembling": "dicomweb.stow_assembly",
    "dicomweb.bulk_pixels": "dicomweb.stow_pixels",
    "dicomweb.metadata_json": "dicomweb.stow_json",
    "dicomweb.metadata_xml": "dicomweb.stow_xml",
    "dicomweb.request_parts": "dicomweb.stow_parts",
    "dicomweb.spool": "dicomweb.stow_spool",
    "dicomweb.supplementing": "dicomweb.stow_defaults",
    "dimse_gateway.calls": "dimse_gateway.scu",
    "dimse_gateway.dialing": "dimse_gateway.requestor",
    "dimse_gateway.forwarding.pages": "dimse_gateway.forwarding.views",
    "dimse_gateway.link.pages": "dimse_gateway.link.views",
    "dimse_gateway.link.watching": "dimse_gateway.link.watcher",
    "dimse_gateway.records": "dimse_gateway.association_log",
    "dimse_gateway.remote.pages": "dimse_gateway.remote.views",
    "dimse_gateway.sending": "dimse_gateway.storage_scu",
    "dimse_gateway.upload": "dimse_gateway.incoming_dataset",
    "forum.admin_bases": "forum.access.admin_bases",
    "forum.alongside": "forum.archive.storage.spare_thread",
    "forum.archive.bin": "forum.archive.recycle_bin",
    "forum.archive.bucket": "forum.archive.storage.bucket",
    "forum.archive.bucket_faults": "forum.archive.storage.bucket_errors",
    "forum.archive.capturing": "forum.archive.secondary_capture",
    "forum.archive.comparing": "forum.archive.storage.content_comparison",
    "forum.archive.conditions": "forum.archive.querying.conditions",
    "forum.archive.corrections": "forum.archive.identity.corrections",
    "forum.archive.entry": "forum.archive.identity.validation",
    "forum.archive.eyes": "forum.archive.identity.eyes",
    "forum.archive.files": "forum.archive.storage.files",
    "forum.archive.folders": "forum.archive.storage.folders",
    "forum.archive.former_identities": "forum.archive.identity.former_identities",
    "forum.archive.header_matching": "forum.archive.querying.header_matching",
    "forum.archive.importing": "forum.archive.file_import",
    "forum.archive.levels": "forum.archive.querying.levels",
    "forum.archive.live_index": "forum.archive.storage.live_index",
    "forum.archive.matching": "forum.archive.querying.matching",
    "forum.archive.merging": "forum.archive.identity.merging",
    "forum.archive.misread": "forum.archive.reindexing",
    "forum.archive.moving": "forum.archive.identity.reassignment",
    "forum.archive.nearline": "forum.archive.storage.nearline",
    "forum.archive.placement": "forum.archive.identity.placement",
    "forum.archive.positions": "forum.archive.storage.positions",
    "forum.archive.query": "forum.archive.querying.query",
    "forum.archive.resending": "forum.archive.duplicates",
    "forum.archive.scanning": "forum.archive.querying.header_scan",
    "forum.archive.search": "forum.archive.querying.search",
    "forum.archive.store_marks": "forum.archive.storage.store_marks",
    "forum.archive.stores": "forum.archive.storage.stores",
    "forum.archive.traits": "forum.archive.identity.traits",
    "forum.archive.volumes": "forum.archive.storage.volumes",
    "forum.batches": "forum.db.batches",
    "forum.body_limits": "forum.web.body_limits",
    "forum.care": "forum.maintenance",
    "forum.care.checking": "forum.maintenance.verification",
    "forum.care.copying": "forum.maintenance.file_copy",
    "forum.care.databases": "forum.maintenance.database_copy",
    "forum.care.generations": "forum.maintenance.backup_retention",
    "forum.care.pages": "forum.maintenance.views",
    "forum.care.rebuilding": "forum.maintenance.rebuild",
    "forum.care.recording": "forum.maintenance.journal_entries",
    "forum.care.replaying": "forum.maintenance.journal_replay",
    "forum.care.rereading": "forum.maintenance.reindex_job",
    "forum.care.sampling": "forum.maintenance.vna_sampling",
    "forum.care.succession": "forum.maintenance.backup_lineage",
    "forum.connection_urls": "forum.db.connection_urls",
    "forum.fields": "forum.db.fields",
    "forum.formats": "forum.web.formats",
    "forum.gunicorn_config": "forum.server.gunicorn_config",
    "forum.health": "forum.web.views",
    "forum.imaging.composing": "forum.imaging.builder",
    "forum.imaging.listing": "forum.imaging.dump",
    "forum.imaging.selection": "forum.imaging.return_keys",
    "forum.imaging.true_syntax": "forum.imaging.syntax_detection",
    "forum.installation": "forum.archive.storage.installation",
    "forum.jobs.standing": "forum.jobs.recurring",
    "forum.lifetime": "forum.server.parent_process",
    "forum.listening": "forum.server.sockets",
    "forum.log_privacy": "forum.server.log_privacy",
    "forum.measurements.content_tree": "forum.measurements.readers.content_tree",
    "forum.measurements.items": "forum.measurements.readers.items",
    "forum.measurements.optics": "forum.measurements.readers.optics",
    "forum.measurements.perimetry": "forum.measurements.readers.perimetry",
    "forum.measurements.plots": "forum.measurements.display.plots",
    "forum.measurements.reading": "forum.measurements.readers.registry",
    "forum.measurements.slopes": "forum.measurements.analysis.slopes",
    "forum.measurements.storing": "forum.measurements.extraction",
    "forum.measurements.tables": "forum.measurements.display.tables",
    "forum.measurements.trends": "forum.measurements.display.trends",
    "forum.measurements.wording": "forum.measurements.display.formatting",
    "forum.migrating": "forum.db.upgrade",
    "forum.pool": "forum.db.pool",
    "forum.prepared": "forum.db.prepared",
    "forum.proxies": "forum.server.proxies",
    "forum.responses": "forum.web.responses",
    "forum.rest": "forum.web.rest",
    "forum.rest.access": "forum.web.rest.permissions",
    "forum.rest.errors": "forum.archive.api.errors",
    "forum.security": "forum.web.security",
    "forum.singleton": "forum.db.singleton",
    "forum.supervisor": "forum.server.supervisor",
    "forum.thread_server": "forum.server.thread_server",
    "forum.tls": "forum.server.tls",
    "forum.viewer.admin": "forum.archive.audit_admin",
    "forum.viewer.auditing": "forum.archive.identity.auditing",
    "forum.viewer.bin": "forum.viewer.views.recycle_bin",
    "forum.viewer.choosing": "forum.archive.selection",
    "forum.viewer.directory": "forum.viewer.views.directory",
    "forum.viewer.documents": "forum.viewer.views.documents",
    "forum.viewer.exporting": "forum.viewer.views.exports",
    "forum.viewer.importing": "forum.viewer.views.imports",
    "forum.viewer.launch": "forum.viewer.views.launch",
    "forum.viewer.links": "forum.web.links",
    "forum.viewer.measuring": "forum.viewer.views.measurements",
    "forum.viewer.record": "forum.viewer.views.record",
    "forum.viewer.repair": "forum.viewer.views.repair",
    "forum.web_worker": "forum.server.web_worker",
    "forum.writer": "forum.db.writer",
    "vna.committing": "vna.commitment",
    "vna.deleting": "vna.deletion",
    "vna.pages": "vna.views",
    "vna.passes": "vna.offloading",
    "worklist.api.base": "forum.web.rest.viewsets",
    "worklist.api.instances": "forum.archive.api.instances",
    "worklist.demo": "forum.demo",
    "worklist.hl7.holding": "worklist.hl7.held_messages",
    "worklist.hl7.ordering": "worklist.hl7.order_messages",
    "worklist.hl7.pairing": "worklist.hl7.order_matching",
    "worklist.hl7.reading": "worklist.hl7.datatypes",
    "worklist.hl7.revising": "worklist.hl7.order_changes",
    "worklist.hl7.sending": "worklist.hl7.outbox",
    "worklist.management": "forum.demo.management",
    "worklist.reception": "worklist.views.reception",
    "worklist.scheduler": "worklist.views.scheduler",
}

# Names that have left a module: the module's present path, and for each name the module that has it now.
NAMES = {
    "forum.command": {"with_progress": "forum.server.progress"},
    "forum.viewer.forms": {
        "ArchiveForm": "forum.archive.forms",
        "BirthDateField": "forum.archive.forms",
        "NamePartField": "forum.archive.forms",
        "PatientForm": "forum.archive.forms",
    },
    "forum.viewer.views.record": {
        "MAX_CHOSEN": "forum.web.requests",
        "Visit": "forum.viewer.visits",
        "keys_in": "forum.web.requests",
        "patient_for": "forum.archive.shortcuts",
    },
    "forum.viewer.views.repair": {
        "compared": "forum.archive.shortcuts",
        "posted": "forum.web.requests",
        "told": "forum.archive.shortcuts",
    },
    "worklist.api.patients": {
        "MergeSerializer": "forum.archive.api.patients",
        "PatientFilters": "forum.archive.api.patients",
        "StudySerializer": "forum.archive.api.patients",
        "with_whole_name": "forum.archive.api.patients",
    },
    "worklist.views.scheduler": {"Column": "worklist.timetable"},
    "worklist.api.serializers": {
        "NamePart": "forum.archive.api.serializers",
        "PatientSerializer": "forum.archive.api.serializers",
    },
}

# `from forum.care import pages` asks for `forum.maintenance.pages`, since Python goes by the package's own name.
_MODULES_UNDER_PRESENT_PACKAGES = {
    f"{MODULES[package]}.{name}": MODULES[f"{package}.{name}"]
    for package, _, name in (old_path.rpartition(".") for old_path in MODULES)
    if package in MODULES
}


def present_path(path: str) -> str:
    """Return where the module with this path is now. For one that has not moved, that is the same path."""
    if moved := MODULES.get(path) or _MODULES_UNDER_PRESENT_PACKAGES.get(path):
        return moved
    package, _, name = path.rpartition(".")
    return f"{present_path(package)}.{name}" if package else path


class _AliasLoader(Loader):
    """Answers the import of an old path with the module at the present one."""

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever is in `sys.modules` once its loader is done.
        sys.modules[module.__name__] = import_module(present_path(module.__name__))


class _LoaderWithMovedNames(SourceFileLoader):
    """Loads a module as usual, and lets it answer for the names that have left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        homes = NAMES[module.__name__]

        def moved_name(name: str) -> Any:
            if name not in homes:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(import_module(homes[name]), name)

        vars(module)["__getattr__"] = moved_name


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        present = present_path(name)
        if present != name:
            return ModuleSpec(name, _AliasLoader()) if find_spec(present) else None
        if name not in NAMES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _LoaderWithMovedNames(name, spec.origin)
        return spec


# First in the list, or Python would load a second copy of each module in a moved package under its old path.
sys.meta_path.insert(0, _Finder())
