"""Tables of comma-separated values (CSV): tracking data, sampled inputs and results."""
