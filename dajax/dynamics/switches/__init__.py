"""Analysis of a vector field's jaxpr, to find where the field is not smooth."""
