"""Interpreters and rewrites of jaxprs: how a traced function is transformed and compiled."""
