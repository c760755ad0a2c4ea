"""The tests and the repairs that every filter's estimate goes through."""
