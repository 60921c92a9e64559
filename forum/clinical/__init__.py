"""What people write into a record: notes, marks, treatments, reviews and reports. Each such row is an *entry*."""
