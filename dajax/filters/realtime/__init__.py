"""A filter that takes one row at a time: `Tracker`, and its export to C."""
