"""The analyses of one factor, and the preparation that they share."""
