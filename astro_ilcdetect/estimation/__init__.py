"""From channels to detection maps: covariance, weights, local noise and false alarms. Private."""
