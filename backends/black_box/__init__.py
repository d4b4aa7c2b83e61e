"""Black boxes: their range over boxes, and how their runs are made, shared and kept."""
