"""The checks that must hold after every step of the simulated clinic. Nothing here knows how the archive decides."""

from collections import Counter, defaultdict

EYE_WORDS = {"R": "right eye", "L": "left eye", "B": "both eyes"}


class Broken(AssertionError):
    pass


def require(condition, promise, *details):
    """Raise `Broken`, naming the promise and the details, unless the condition holds."""
    if not condition:
        raise Broken(f"{promise}: {details}")


def check_images(clinic, filed):
    """Check that just the undeleted images are there, each under the person and the eye last stated for it."""
    live = [image for image in clinic.images if not image.is_deleted]
    require(filed.keys() == {image.uid for image in live}, "Every acknowledged image is there, and no deleted one")
    by_record = defaultdict(set)
    for image in live:
        found = filed[image.uid]
        require(clinic.is_of(found.identity, image.said_person), "No image is under another person", image, found)
        require(found.eye == image.said_eye, "No image is under another eye", image, found)
        by_record[found.record].add(clinic.merged_into(image.said_person))
    require(all(len(people) == 1 for people in by_record.values()), "No record holds two people", by_record)


def check_searches(clinic, filed):
    """Check that a search for an ID that several records share finds only one person's studies."""
    for patient_id, records in Counter(identity.patient_id for identity in clinic.doors.records().values()).items():
        if records > 1:
            studies = clinic.doors.studies_with_id(patient_id)
            live = [image for image in clinic.images if image.uid in filed and not image.is_deleted]
            people = {clinic.merged_into(one.said_person) for one in live if filed[one.uid].study_uid in studies}
            require(len(people) < 2, "A search by patient ID finds one person", people)


def results_of(clinic, filed, orders):
    """Return the studies that hold each order's images."""
    studies = defaultdict(set)
    for image in clinic.images:
        if image.order and not image.is_deleted and not image.is_reassigned:
            is_with_order = filed[image.uid].record == orders[image.order.key]["patient"]
            require(is_with_order or not image.is_faithful, "A device that follows the worklist splits nobody", image)
            if is_with_order:
                studies[image.order].add(filed[image.uid].study_uid)
    return studies


def check_orders(clinic, orders, results):
    """Check each order's patient, exam and eye, and that it is on the worklist exactly while it is open."""
    records = clinic.doors.records()
    require(orders.keys() == {order.key for order in clinic.orders}, "The orders are those that were placed")
    listed = {entry.step_id: entry for entry in clinic.doors.worklist()}
    for order in clinic.orders:
        found, entry = orders[order.key], listed.get(order.step_id)
        require(clinic.is_of(records[found["patient"]], order.person), "No order is under another person", order, found)
        require((found["procedure"], found["eye"]) == (order.code, order.eye), "No order is for another eye", order)
        is_open = not order.is_cancelled and not results[order]
        require(bool(entry) == is_open, "An order is on the worklist exactly while it is open", order, found["status"])
        if entry:
            require(entry.identity == records[found["patient"]], "The worklist names the order's patient", entry)
            shown = "".join(eye for eye, words in EYE_WORDS.items() if words in entry.description)
            require(shown == order.eye, "The worklist shows the order's eye", order, entry)


def check_emr(clinic, filed, results):
    """Compare the EMR's charts, as the ORUs have left them, with where the images are."""
    promise = "The last thing that the EMR was told is true"
    standing = {}
    # A report has a study of its own, with no image in it.
    for told in (told for told in clinic.told if told.study_uid not in clinic.doors.report_studies):
        chart = clinic.chart_of(told.identity)
        standing.pop((chart, told.study_uid), None)
        if not told.is_withdrawn:
            standing[chart, told.study_uid] = told
    by_study = defaultdict(list)
    for image in clinic.images:
        if not image.is_deleted:
            by_study[filed[image.uid].study_uid].append(image)
    last = {told.study_uid: told for told in standing.values()}
    for told in standing.values():
        images = by_study.get(told.study_uid)
        require(images and clinic.is_of(told.identity, images[0].said_person), promise, told, images)
    conflicted = clinic.doors.conflicted()
    for uid, images in by_study.items():
        found, told = filed[images[0].uid], last.get(uid)
        if found.record not in conflicted:
            require(told or uid in clinic.studies_at_rebuild, "The EMR hears of every study", found)
        if told:
            require(found.record not in conflicted, "The EMR has nothing under an ID that is someone else's", told)
            require((told.identity.patient_id, told.count) == (found.identity.patient_id, len(images)), promise, told)
            numbers = {order.number for order, studies in results.items() if uid in studies}
            require(
                told.numbers == numbers or uid in clinic.studies_at_rebuild, "The ORU names the order", told, numbers
            )
