"""The REST API's `/api/v1/orders/`, through which an EMR places, changes, cancels and reinstates orders."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date as Day

import django_filters
from django.db.models import Q, QuerySet
from drf_spectacular.utils import extend_schema
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from forum.access.roles import Ability
from forum.archive import identity
from forum.archive.errors import BadField, MissingField, Taken, Unknown
from forum.archive.identity import corrections
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from forum.db.keys import PrimaryKey
from forum.web.rest.permissions import actor
from forum.web.rest.viewsets import AuditedViewSet
from worklist import orders
from worklist.api.serializers import OrderSerializer, ReinstateSerializer
from worklist.models import Order, State, today
from worklist.stations import Stations

# What the API calls the fields that have another name inside the archive.
_API_NAMES = {
    "placer_number": "order_number",
    "study_uid": "study_instance_uid",
    "date": "scheduled_at",
    "name": "patient_name",
}
_DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d"]


class OrderFilters(django_filters.FilterSet):  # type: ignore[misc]
    """The query parameters that narrow the list of orders."""

    patient = django_filters.NumberFilter("study__patient", min_value=0, max_value=10**18)
    patient_id = django_filters.CharFilter("study__patient__patient_id")
    issuer = django_filters.CharFilter("study__patient__issuer")
    order_number = django_filters.CharFilter("placer_number")
    accession_number = django_filters.CharFilter("study__accession_number")
    study_instance_uid = django_filters.CharFilter("study__uid")
    modality = django_filters.CharFilter(lookup_expr="iexact")
    station = django_filters.CharFilter(method="by_station")
    status = django_filters.ChoiceFilter(choices=State.choices, method="by_status")
    date = django_filters.DateFilter("date", method="by_day", input_formats=_DATE_FORMATS)
    date_from = django_filters.DateFilter("date__gte", method="by_day", input_formats=_DATE_FORMATS, label="From")
    date_to = django_filters.DateFilter("date__lte", method="by_day", input_formats=_DATE_FORMATS, label="To")

    def by_station(self, found: QuerySet[Order], _: str, title: str) -> QuerySet[Order]:
        """Keep the orders that are for the station with this AE title."""
        return found.filter(Stations().orders_for(title))

    def by_status(self, found: QuerySet[Order], _: str, status: str) -> QuerySet[Order]:
        """Keep the orders with this status. Expiry is not stored, so it is worked out from the date."""
        expired = Q(listed_until__gt="", listed_until__lt=today())
        if status == State.EXPIRED:
            return found.filter(expired)
        return found.filter(Q(state=status) & ~expired)

    def by_day(self, found: QuerySet[Order], lookup: str, day: Day) -> QuerySet[Order]:
        """Keep the orders on, from or up to this day, as the filter's `lookup` says."""
        return found.filter(**{lookup: f"{day:%Y%m%d}"})


@contextmanager
def _locked_with_api_errors() -> Iterator[None]:
    """Hold the lock on corrections, and give a `BadField` that is raised meanwhile the API's field name."""
    try:
        with corrections.locked():
            yield
    except BadField as error:
        error.field = _API_NAMES.get(error.field, error.field)
        raise


def _origin(request: Request) -> str:
    """Return the `origin` for the caller's orders, within which order numbers are unique.

    Tokens of the same name share an origin, so that a renewed token can still retry an order.
    """
    name = request.user.get_username()
    return f"api:{name.rpartition(':')[0] or name}"


def _split_body(body: Fields) -> tuple[Fields, Fields]:
    """Split a validated request body into the order's fields and what it says about the patient."""
    study = body.pop("study", {})
    person = study.pop("patient", {})
    if "patient_id" in study:
        # This is the study's foreign key, not the DICOM Patient ID.
        person = person | {"key": study.pop("patient_id")}
    if "uid" in study:
        study["study_uid"] = study.pop("uid")
    start = orders.moment(body.pop("scheduled_at")) if "scheduled_at" in body else {}
    return body | study | start, person


def _non_empty(given: Fields) -> Fields:
    return {field: value for field, value in given.items() if value}


def _with_catalogue(given: Fields) -> Fields:
    """Fill the fields that are missing or empty from the catalogue, if a procedure is given."""
    procedure = given.get("procedure")
    if not procedure:
        return given
    return given | orders.from_catalogue(procedure) | _non_empty(given)


def _find_patient(person: Fields) -> Patient:
    """Return the patient whom a request names by primary key or by patient ID.

    Raise an error if there is no such patient, or if the request's other values contradict the record.
    """
    if "key" in person:
        patient = Patient.objects.filter(pk=person["key"]).first()
        if not patient:
            raise Unknown("patient", "There is no such patient.")
        for field in ("patient_id", "issuer"):
            if person.get(field) and person[field] != getattr(patient, field):
                raise BadField(field, "It is not that of `patient`.")
    elif person.get("patient_id"):
        patient = identity.named_by(person)
        if not patient:
            raise Unknown("patient_id", "No patient has this ID.")
        if identity.is_or_was(patient, dict.fromkeys(identity.IDENTIFYING, "") | person):
            return patient
    else:
        raise MissingField("patient_id", "Give `patient_id` or `patient`.")
    differing_field = identity.contradiction(patient, person)
    if differing_field:
        raise Taken(differing_field, "It differs from the archive's record of this patient.")
    return patient


class Orders(AuditedViewSet):
    queryset = Order.objects.select_related("study__patient", "procedure").order_by("date", "time", "pk")
    serializer_class = OrderSerializer
    filterset_class = OrderFilters
    needs = {"list": Ability.SEE_SCHEDULE, "retrieve": Ability.SEE_SCHEDULE, "*": Ability.SCHEDULE}

    def patient_key(self, row: Order) -> PrimaryKey:
        return row.study.patient_id

    @extend_schema(responses={201: OrderSerializer, 200: OrderSerializer})
    def create(self, request: Request) -> Response:
        """Place an order. The same `order_number` again gets 200 and the first order, or 409 if the rest differs."""
        body = self.given()
        with _locked_with_api_errors():
            given, person = _split_body(body)
            patient = _find_patient(person)
            number = given.get("placer_number")
            order = Order.objects.filter(origin=_origin(request), placer_number=number).first() if number else None
            if not order:
                order = orders.place(patient, _with_catalogue(given), actor(request), _origin(request), person)
                return Response(OrderSerializer(order).data, status=201)
            if order.patient != patient or orders.differences(order, _non_empty(given)):
                raise Taken("order_number", f"Order {order.pk} has this number, and other values.")
        self.audit_reading(order)
        return Response(OrderSerializer(order).data)

    def update(self, request: Request, pk: str) -> Response:
        """Move or change an order. Fields that are left out stay as they are."""
        order = self.get_object()
        body = self.given(partial=True)
        with _locked_with_api_errors():
            given, person = _split_body(body)
            if person and _find_patient({"key": order.study.patient_id} | person) != order.patient:
                raise BadField("patient", "An order's patient cannot change. Cancel it, and place another.")
            if isinstance(request.data, dict) and request.data.get("status", order.status) != order.status:
                raise BadField("status", "It cannot be set. Post to the order's cancel/ or reinstate/.")
            if given.pop("placer_number", order.placer_number) != order.placer_number:
                raise BadField("order_number", "It cannot change.")
            if "stations" in given and given["stations"] == "\\".join(Stations().of_order(order)):
                # The client has only sent back the stations that it read, which may just be those of the modality.
                del given["stations"]
            changes = orders.differences(order, given)
            changed = orders.change(order, _with_catalogue(changes), actor(request))
            return Response(OrderSerializer(changed).data)

    def partial_update(self, request: Request, pk: str) -> Response:
        """Move or change an order."""
        return self.update(request, pk)

    @extend_schema(request=None)
    @action(detail=True, methods=["post"])
    def cancel(self, request: Request, pk: str) -> Response:
        """Take the order off the worklist. It stays as history."""
        return Response(OrderSerializer(orders.cancel(self.get_object(), actor(request))).data)

    @extend_schema(request=ReinstateSerializer)
    @action(detail=True, methods=["post"])
    def reinstate(self, request: Request, pk: str) -> Response:
        """Put a cancelled order back on the worklist. If its day has passed, give a new `scheduled_at`."""
        order = self.get_object()
        body = self.given(ReinstateSerializer)
        with _locked_with_api_errors():
            given, _ = _split_body(body)
            return Response(OrderSerializer(orders.reinstate(order, given, actor(request))).data)

    def destroy(self, request: Request, pk: str) -> Response:
        """Cancel the order."""
        self.cancel(request, pk)
        return Response(status=204)
