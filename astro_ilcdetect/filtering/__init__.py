"""From pixels to filtered channels: the filters, the constraints and beam matching. Private."""
