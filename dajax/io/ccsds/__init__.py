"""The navigation data messages of the CCSDS, in keyword = value notation and in XML."""
