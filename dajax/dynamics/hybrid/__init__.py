"""Integration of a hybrid system, whose smooth pieces are joined at switches and events."""
