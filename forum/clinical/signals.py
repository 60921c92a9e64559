"""The signal by which the journal learns of entries."""

from django.dispatch import Signal

# An entry has been added, changed or removed. The arguments are `entry`, `patient` and `actor`. It is sent inside
# the transaction, under the identity lock, so a receiver must only write rows.
written = Signal()
