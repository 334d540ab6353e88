"""Readers of tables and device exports."""

from gmfpca.reading.events import curves_from_events
from gmfpca.reading.readers import curves_from_frame, read_curves, read_table

__all__ = ["curves_from_events", "curves_from_frame", "read_curves", "read_table"]
