"""An instrument and a receiver, built on pynetdicom."""

from contextlib import contextmanager
from types import SimpleNamespace

from pydicom.uid import AllTransferSyntaxes, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import AE, _config, build_context, build_role, evt, sop_class

from tests.support.objects import PHOTOGRAPH, TOMOGRAPHY, dataset
from tests.support.processes import LOOPBACK, free_port

COMMITMENT, COMMITMENT_INSTANCE = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"
UNCOMPRESSED = [ExplicitVRLittleEndian, ImplicitVRLittleEndian]
_config.LOG_HANDLER_LEVEL = "none"
_config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False


def model(root, verb):
    """Return the UID of a query/retrieve information model, such as `model("StudyRoot", "Find")`."""
    return getattr(sop_class, f"{root}QueryRetrieveInformationModel{verb}")


def _keep(event, received):
    """Append a C-STORE's data set to `received`, with its file meta information and its bytes as `.encoded`."""
    instance = event.dataset
    instance.file_meta = event.file_meta
    instance.encoded = event.request.DataSet.getvalue()
    received.append(instance)


class Device:
    """An instrument that calls the archive. Each of its DIMSE requests opens an association of its own."""

    def __init__(self, port, title="DEVICE", called="CZMA", host=LOOPBACK):
        self.port, self.title, self.called, self.host = port, title, called, host

    def request(self, contexts, **options):
        """Request an association, and return it whether or not it was accepted."""
        built = [build_context(*context) for context in contexts]
        return AE(self.title).associate(self.host, self.port, built, self.called, **options)

    @contextmanager
    def associated(self, *contexts, **options):
        """Yield an established association with these presentation contexts, and then release it."""
        association = self.request(contexts, **options)
        assert association.is_established
        # pynetdicom's background loop can take a quick answer from the call that waits for it.
        take = association.dimse.get_msg
        association.dimse.get_msg = lambda block=False: take(block) if block else (None, None)
        try:
            yield association
        finally:
            association.release()

    def store(self, *instances):
        """Send the instances by C-STORE, and return their statuses."""
        kinds = dict.fromkeys((one.SOPClassUID, one.file_meta.TransferSyntaxUID) for one in instances)
        with self.associated(*kinds) as association:
            return [association.send_c_store(one).Status for one in instances]

    def query(self, sop_class_uid, keys, syntax=ExplicitVRLittleEndian):
        """Send a C-FIND, and return the pending responses' identifiers and the statuses of all responses."""
        with self.associated((sop_class_uid, syntax)) as association:
            responses = list(association.send_c_find(keys, sop_class_uid))
        return [found for _, found in responses[:-1]], [status.Status for status, _ in responses]

    def find(self, level, root="StudyRoot", keys=None, **values):
        """Return the matches of a C-FIND at this level, which must succeed."""
        keys = keys or dataset()
        keys.update(dataset(SpecificCharacterSet="ISO_IR 192", QueryRetrieveLevel=level, **values))
        found, statuses = self.query(model(root, "Find"), keys)
        assert statuses[-1] == 0, f"{statuses[-1]:04X}"
        return found

    def worklist(self, step=None, **values):
        """Return the worklist entries that match. `step` holds the query keys inside the scheduled step.

        Without `step`, the whole step is asked for.
        """
        keys = dataset(
            SpecificCharacterSet="ISO_IR 192", ScheduledProcedureStepSequence=[dataset(**step or {})], **values
        )
        found, statuses = self.query(sop_class.ModalityWorklistInformationFind, keys)
        assert statuses == [0xFF00] * len(found) + [0]
        return found

    def move(self, to, level="STUDY", root="StudyRoot", **values):
        """Send a C-MOVE, and return its responses. The last has its identifier as `.identifier`."""
        with self.associated((model(root, "Move"),)) as association:
            keys = dataset(QueryRetrieveLevel=level, **values)
            responses = list(association.send_c_move(keys, to, model(root, "Move")))
        responses[-1][0].identifier = responses[-1][1]
        return [status for status, _ in responses]

    def get(self, level="STUDY", root="StudyRoot", kinds=None, **values):
        """Send a C-GET, and return what came as `.instances` and the last response as `.final`."""
        kinds = kinds or [(PHOTOGRAPH, UNCOMPRESSED), (TOMOGRAPHY, UNCOMPRESSED)]
        received = []
        options = {
            "ext_neg": [build_role(uid, scp_role=True) for uid in {kind[0] for kind in kinds}],
            "evt_handlers": [(evt.EVT_C_STORE, lambda event: _keep(event, received) or 0)],
        }
        with self.associated((model(root, "Get"),), *kinds, **options) as association:
            *_, (final, _) = association.send_c_get(dataset(QueryRetrieveLevel=level, **values), model(root, "Get"))
        return SimpleNamespace(instances=received, final=final)

    def fetch(self, instance):
        """Return the archive's copy of one instance, by C-GET."""
        (found,) = self.get("IMAGE", SOPInstanceUID=instance.SOPInstanceUID).instances
        return found

    def ask_commitment(self, references, transaction="2.25.9"):
        """Ask for storage commitment of pairs of class and instance UIDs, and return the status."""
        items = [dataset(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=uid) for kind, uid in references]
        information = dataset(TransactionUID=transaction, ReferencedSOPSequence=items)
        with self.associated((COMMITMENT,)) as association:
            return association.send_n_action(information, 1, COMMITMENT, COMMITMENT_INSTANCE)[0].Status


class Receiver:
    """A listening node that collects instances and commitment reports.

    `answer` is a function that returns the status for each C-STORE event.
    """

    def __init__(self, title, classes=(PHOTOGRAPH, TOMOGRAPHY), syntaxes=AllTransferSyntaxes, answer=None, port=0):
        self.instances, self.reports, self.associations = [], [], []
        entity = AE(title)
        entity.require_called_aet = True
        entity.add_supported_context(sop_class.Verification)
        entity.add_supported_context(COMMITMENT, scu_role=False, scp_role=True)
        for uid in classes:
            entity.add_supported_context(uid, list(syntaxes))
        handlers = [
            (evt.EVT_C_STORE, lambda event: _keep(event, self.instances) or (answer(event) if answer else 0)),
            (evt.EVT_N_EVENT_REPORT, self._report),
            (evt.EVT_ACCEPTED, lambda event: self.associations.append(event.assoc)),
        ]
        # Not port 0: tests stop a receiver to get a dead node, and another worker could then be given its port.
        self._server = entity.start_server((LOOPBACK, port or free_port()), block=False, evt_handlers=handlers)
        self.port = self._server.server_address[1]

    def _report(self, event):
        report = event.event_information
        report.event_type, report.roles = event.event_type, event.assoc.requestor.role_selection
        self.reports.append(report)
        return 0, None

    def stop(self):
        if self._server:
            self._server.shutdown()
            self._server = None
