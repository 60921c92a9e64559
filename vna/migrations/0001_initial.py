import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import forum.nodes.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("archive", "0001_initial"),
        ("nodes", "0001_initial"),
        ("worklist", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Prefetch",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("day", models.CharField(db_index=True, max_length=8)),
                ("order", models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="worklist.order")),
            ],
        ),
        migrations.CreateModel(
            name="ProvenForm",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("form", models.TextField()),
                (
                    "node",
                    models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"),
                ),
            ],
        ),
        migrations.CreateModel(
            name="VnaSettings",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "enabled",
                    models.BooleanField(
                        default=False,
                        help_text="Off, offloaded files are still fetched back.",
                        verbose_name="offload to a VNA",
                    ),
                ),
                (
                    "communicates",
                    models.BooleanField(
                        default=True,
                        help_text="Switch this off during its maintenance.",
                        verbose_name="talk to the VNA",
                    ),
                ),
                (
                    "includes_earlier",
                    models.BooleanField(
                        default=True, verbose_name="also offload what was stored before this was switched on"
                    ),
                ),
                ("last_key", models.BigIntegerField(default=0, editable=False)),
                ("is_relational", models.BooleanField(default=True, verbose_name="use relational queries")),
                ("negotiates", models.BooleanField(default=False, verbose_name="use extended negotiation")),
                (
                    "fetch_timeout",
                    models.PositiveIntegerField(
                        default=300,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(3000),
                        ],
                        verbose_name="wait for a file, in seconds",
                    ),
                ),
                (
                    "delay_days",
                    models.PositiveIntegerField(
                        default=7,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="delay sending, in days",
                    ),
                ),
                (
                    "whitelist",
                    models.TextField(
                        blank=True,
                        help_text="If set, only what fits a line is offloaded. One to a line, such as Modality=OPT or (0008,1090)=Cam*. A tag alone asks for any value.",
                        validators=[forum.nodes.models.validate_criteria],
                    ),
                ),
                (
                    "blacklist",
                    models.TextField(
                        blank=True,
                        help_text="What fits a line stays here.",
                        validators=[forum.nodes.models.validate_criteria],
                    ),
                ),
                (
                    "batch_size",
                    models.PositiveIntegerField(
                        default=1000,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(20000),
                        ],
                        verbose_name="instances in each step of a pass",
                    ),
                ),
                (
                    "interval",
                    models.PositiveIntegerField(
                        default=300,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(10000000),
                        ],
                        verbose_name="seconds between passes",
                    ),
                ),
                (
                    "max_attempts",
                    models.PositiveIntegerField(
                        default=10,
                        help_text="0 is no limit. An outage does not count.",
                        verbose_name="attempts to send an instance",
                    ),
                ),
                (
                    "ask_again_days",
                    models.PositiveIntegerField(
                        blank=True,
                        default=None,
                        help_text="Empty is never.",
                        null=True,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="ask again for an unanswered commitment after, in days",
                    ),
                ),
                (
                    "delete_days",
                    models.PositiveIntegerField(
                        default=11000,
                        help_text="Counted from its commitment.",
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="delete a candidate after, in days",
                    ),
                ),
                (
                    "delete_retrieved_days",
                    models.PositiveIntegerField(
                        default=7,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="delete a file that was fetched back after, in days",
                    ),
                ),
                (
                    "min_free_percent",
                    models.PositiveIntegerField(
                        default=0,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100),
                        ],
                        verbose_name="delete the oldest while free space is below, in percent",
                    ),
                ),
                (
                    "ensure_days",
                    models.PositiveIntegerField(
                        blank=True,
                        default=None,
                        help_text="Empty is never.",
                        null=True,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="check by C-FIND before deleting, if the commitment is older than, in days",
                    ),
                ),
                (
                    "compares_all",
                    models.BooleanField(
                        default=False,
                        help_text="For a VNA that may change files.",
                        verbose_name="fetch and compare every copy before deleting",
                    ),
                ),
                (
                    "prefetches",
                    models.BooleanField(
                        default=False, verbose_name="for an order, fetch all of its patient's instances"
                    ),
                ),
                (
                    "unknown_days",
                    models.PositiveIntegerField(
                        blank=True,
                        default=None,
                        null=True,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="also instances unknown here, if newer than, in days",
                    ),
                ),
                (
                    "unknown_prefixes",
                    models.CharField(
                        blank=True,
                        help_text="With ; between. If both are set, both must hold.",
                        max_length=2000,
                        verbose_name="also instances unknown here, with the UID prefixes",
                    ),
                ),
                (
                    "hub_commit",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="HUB for storage commitment",
                    ),
                ),
                (
                    "hub_find",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="HUB for C-FIND",
                    ),
                ),
                (
                    "hub_move",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="HUB for C-MOVE",
                    ),
                ),
                (
                    "hub_store",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="HUB for C-STORE",
                    ),
                ),
                (
                    "returns_as",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="further node that sends files back",
                    ),
                ),
                (
                    "vna_commit",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="VNA for storage commitment",
                    ),
                ),
                (
                    "vna_find",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="VNA for C-FIND",
                    ),
                ),
                (
                    "vna_move",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="VNA for C-MOVE",
                    ),
                ),
                (
                    "vna_store",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="VNA for C-STORE",
                    ),
                ),
            ],
            options={
                "verbose_name": "VNA settings",
                "verbose_name_plural": "VNA settings",
            },
        ),
        migrations.CreateModel(
            name="Copy",
            fields=[
                (
                    "instance",
                    models.OneToOneField(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        primary_key=True,
                        serialize=False,
                        to="archive.instance",
                    ),
                ),
                ("size", models.BigIntegerField()),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting out the delay"),
                            ("to_send", "To be sent"),
                            ("stored", "On the VNA"),
                            ("asked", "Awaiting commitment"),
                            ("to_compare", "Committed, to be compared"),
                            ("candidate", "Committed, and may be deleted"),
                            ("offloaded", "Only on the VNA"),
                            ("retrieved", "Fetched back"),
                            ("excluded", "Kept here by the lists"),
                            ("failed", "Given up"),
                        ],
                        default="waiting",
                        max_length=10,
                    ),
                ),
                ("since", models.DateTimeField(default=django.utils.timezone.now)),
                ("tried_at", models.DateTimeField(null=True)),
                ("attempts", models.PositiveIntegerField(default=0)),
                ("last_error", models.TextField(blank=True)),
                ("study_uid", models.TextField(blank=True)),
                ("series_uid", models.TextField(blank=True)),
                ("was_there", models.BooleanField(default=False)),
                ("content_hash", models.TextField(blank=True)),
                ("transaction_uid", models.TextField(blank=True)),
                ("committed_at", models.DateTimeField(null=True)),
                ("leftover", models.TextField(blank=True)),
                (
                    "asked",
                    models.ForeignKey(
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["state", "tried_at", "since"], name="copy_due"),
                    models.Index(fields=["state", "instance"], name="copy_oldest"),
                    models.Index(fields=["transaction_uid"], name="copy_transaction"),
                    models.Index(condition=models.Q(("leftover__gt", "")), fields=["leftover"], name="copy_leftover"),
                    models.Index(
                        condition=models.Q(("tried_at__isnull", False)), fields=["tried_at"], name="copy_stuck"
                    ),
                ],
            },
        ),
    ]
