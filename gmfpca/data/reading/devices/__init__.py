"""The exports of devices, which need no column names given."""
