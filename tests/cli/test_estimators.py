import jax
import pytest

import dajax
from dajax.cli.estimators import FILTERS, METHODS, EstimatorChoice


@pytest.mark.parametrize("name", FILTERS | METHODS)
def test_every_name_builds_its_estimator(name):
    estimator = EstimatorChoice.model_validate(name.upper())
    built = estimator.build(key=jax.random.key(0))
    assert isinstance(built, dajax.Filter) == (name in FILTERS)
    assert EstimatorChoice.model_validate(estimator.model_dump()) == estimator


def test_options_reach_the_estimator():
    estimator = EstimatorChoice.model_validate({"name": "damap-3", "Reexpand": "false"})
    built = estimator.build()
    assert (estimator.label, built.order, built.reexpand) == ("DAMAP-3", 3, False)
