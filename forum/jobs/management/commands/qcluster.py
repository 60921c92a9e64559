import os
from typing import Any

from django.db import connection
from django_q.cluster import Cluster

from forum.command import ForumCommand
from forum.jobs import recurring
from forum.server import parent_process


class Command(ForumCommand):
    help = "Run the job workers alone."

    def handle(self, *args: Any, **options: Any) -> None:
        # django-q2 forks a tree of processes that would outlive this one, and share its connection.
        os.register_at_fork(after_in_child=parent_process.end_with_parent)
        recurring.start_all()
        connection.close()
        Cluster().start()
