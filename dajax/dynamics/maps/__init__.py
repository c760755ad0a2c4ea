"""Taylor maps of a flow: to a time, to a surface, and over a domain that is split."""
