"""The jobs of `dajax run` on a model: studies, propagations, tunings and sample sizes."""
