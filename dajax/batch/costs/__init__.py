"""What a row of data adds to the cost of a fit, for each kind of sensor."""
