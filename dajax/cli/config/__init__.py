"""Configs: the schema's rules, and the tables that describe a model and a scenario."""
