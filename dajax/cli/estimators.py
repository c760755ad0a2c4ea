"""How a config names an estimator: "ukf", "hnekf-3", or a table of `name` and options."""

import inspect
import re
from typing import Any, ClassVar

import pydantic

import dajax
from dajax._base.errors import InputError
from dajax.io.schema import choose, fold_key, is_quick
from dajax.io.source import quoted

FILTERS = {
    "ekf": "EKF",
    "iekf": "IEKF",
    "ukf": "UKF",
    "hnekf": "HNEKF",
    "haekf": "HAEKF",
    "hodakf": "HODAKF",
    "damap": "DAMAP",
    "mixture": "MixtureFilter",
    "particle": "ParticleFilter",
}
METHODS = {"variational": "Variational", "gauss-newton": "GaussNewton"}


class EstimatorChoice(pydantic.BaseModel):
    """Any filter or batch method. Its options are the plain arguments of its Python class."""

    classes: ClassVar[dict[str, str]] = FILTERS | METHODS
    model_config = pydantic.ConfigDict(frozen=True, extra="allow")

    name: str

    @pydantic.model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        """Expand a name or a table to the estimator's name and the value of every option."""
        if isinstance(value, str):
            value = {"name": value}
        if not isinstance(value, dict):
            raise InputError('give a name, as in "ekf", or a table with a `name`')
        table = {fold_key(key): item for key, item in value.items()}
        if "name" not in table:
            raise InputError(f"'name' is missing; choose from {', '.join(cls.classes)}")
        name = str(table.pop("name"))
        numbered = re.fullmatch(r"\s*([a-zA-Z]+)-?(\d{1,2})\s*", name)
        if numbered:  # a name such as "hnekf-3" also gives the order
            name = numbered[1]
            table = {"order": numbered[2]} | table
        name = choose(name, cls.classes, "estimator")
        if is_quick(info):
            return {"name": name}
        options = _defaults(cls.classes[name])
        for written, item in table.items():
            key = choose(written, options, f"option of {name}")
            options[key] = _as_type_of(options[key], item, key)
        return {"name": name, **options}

    @property
    def options(self) -> dict[str, Any]:
        return self.model_extra or {}

    @property
    def label(self) -> str:
        """The name for a table or a legend, as in HNEKF-2."""
        name = self.classes[self.name] if self.name.endswith(("kf", "map")) else self.name.title()
        return f"{name}-{self.options['order']}" if "order" in self.options else name

    def build(self, **context: Any) -> Any:
        """Construct the estimator, passing it whichever of `reference` and `key` it takes."""
        constructor = getattr(dajax, self.classes[self.name])
        takes = inspect.signature(constructor).parameters
        return constructor(**self.options, **{k: v for k, v in context.items() if k in takes})


class FilterChoice(EstimatorChoice):
    """An estimator that must be a filter."""

    classes = FILTERS


class MethodChoice(EstimatorChoice):
    """An estimator that must be a batch method."""

    classes = METHODS


def _defaults(class_name: str) -> dict[str, Any]:
    """The options of an estimator's class: its arguments that default to a number or a word."""
    parameters = inspect.signature(getattr(dajax, class_name)).parameters.values()
    return {p.name: p.default for p in parameters if isinstance(p.default, int | float | str)}


def _as_type_of(default: Any, value: Any, key: str) -> Any:
    """Convert the `value` of the option `key` to the type of its `default`."""
    adapter = pydantic.TypeAdapter(type(default), config={"allow_inf_nan": False})
    try:
        return adapter.validate_python(value)
    except pydantic.ValidationError:
        raise InputError(f"'{key}' is {quoted(str(value))}: give a value like {default}") from None
