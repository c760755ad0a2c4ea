"""The differential equations of an SBML model, as SymPy's formulas.

A species stands for its concentration, unless it has only substance units. A kinetic law gives an
amount per time. See Hucka and others, "The Systems Biology Markup Language (SBML): Language
Specification for Level 3 Version 2 Core".
"""

import math
from typing import NamedTuple

import libsbml
import sbmlmath
import sympy
from sympy.core.function import AppliedUndef

import dajax as dj
from validation.petab.formulas import TIME, Definitions, resolved, symbol, unsupported

# libSBML may list these as required, although they add nothing that the core's parser lacks.
_HARMLESS_PACKAGES = ("l3v2extendedmath", "layout", "render")


class Event(NamedTuple):
    """The states' new values once a trigger becomes true, which it may do `at_start`."""

    trigger: sympy.Basic
    assignments: Definitions
    at_start: bool


class System(NamedTuple):
    """A model. Its rates, rules and events are formulas in the time, the states and the constants.

    Attributes:
        rates: The rate of each state.
        rules: The value of whatever is neither a state nor a constant.
        initial: The value at the start of each state and constant. These may refer to each other.
    """

    rates: Definitions
    rules: Definitions
    initial: Definitions
    events: list[Event]


def read_system(document: libsbml.SBMLDocument) -> System:
    """Derive the equations of a document's model."""
    document = document.clone()
    _refuse_what_is_not_covered(document)
    for option in ("expandFunctionDefinitions", "promoteLocalParameters"):
        properties = libsbml.ConversionProperties()
        properties.addOption(option, True)
        if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise dj.InputError(f"The SBML model is not valid: libSBML's {option} failed.")
    model = document.getModel()

    assigned = [x for x in model.getListOfRules() if x.isAssignment() and x.isSetMath()]
    rules = {symbol(x.getVariable()): _formula(x) for x in assigned}
    rules |= {symbol(x.getId()): _formula(x.getKineticLaw()) for x in model.getListOfReactions()}
    rules = resolved(rules)
    initial = {name: x for name, x in _initial_values(model).items() if name not in rules}
    events = [_event(x, rules) for x in model.getListOfEvents()]

    rates = {name: x for name, x in _species_rates(model, rules).items() if name not in rules}
    # A parameter that an event sets is a state, whose rate is zero.
    rates |= {name: sympy.S.Zero for x in events for name in x.assignments if name not in rates}
    rated = [x for x in model.getListOfRules() if x.isRate() and x.isSetMath()]
    rates |= {symbol(x.getVariable()): _formula(x) for x in rated}
    for species in filter(_is_concentration, model.getListOfSpecies()):
        name, size = symbol(species.getId()), symbol(species.getCompartment())
        varies = size.xreplace(rules).free_symbols & {TIME, *rates}
        if not varies or species.getConstant() or model.getRule(species.getId()):
            continue
        if size in rules or any(size in x.assignments for x in events):
            raise unsupported(f"the compartment {size}, which changes other than by a rate rule")
        rates[name] -= name * rates[size] / size  # a growing compartment dilutes its species
    return System({name: x.xreplace(rules) for name, x in rates.items()}, rules, initial, events)


def _refuse_what_is_not_covered(document: libsbml.SBMLDocument) -> None:
    model = document.getModel()
    if model is None:
        raise dj.InputError("The SBML file holds no model.")
    for package in map(document.getPlugin, range(document.getNumPlugins())):
        name = package.getPackageName()
        if name not in _HARMLESS_PACKAGES and document.getPackageRequired(name):
            raise unsupported(f"the SBML package {name}")
    if any(x.isAlgebraic() for x in model.getListOfRules()):
        raise unsupported("algebraic rules")
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            raise unsupported(f"the fast reaction {reaction.getId()}")
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            raise unsupported(f"the reaction {reaction.getId()}, which has no kinetic law")


def _formula(element: libsbml.SBase) -> sympy.Basic:
    """Parse an element's MathML."""
    options = {"ignore_units": True, "evaluate": True, "symbol_kwargs": {"real": True}}
    formula = sbmlmath.sbml_math_to_sympy(element, **options)
    for call in formula.atoms(AppliedUndef):
        raise unsupported(f"the function {call.func}")
    special = formula.atoms(sbmlmath.CSymbol)
    is_time = lambda x: isinstance(x, sbmlmath.TimeSymbol)  # noqa: E731
    return formula.xreplace({x: TIME if is_time(x) else sympy.Float(float(x)) for x in special})


def _is_concentration(species: libsbml.Species) -> bool:
    compartment = species.getModel().getCompartment(species.getCompartment())
    is_point = compartment.getSpatialDimensionsAsDouble() == 0
    return not (species.getHasOnlySubstanceUnits() or is_point)


def _references(reaction: libsbml.Reaction) -> list[tuple[int, libsbml.SpeciesReference]]:
    """A reaction's reactants and products, each with the sign of its change."""
    reactants = [(-1, x) for x in reaction.getListOfReactants()]
    return reactants + [(1, x) for x in reaction.getListOfProducts()]


def _stoichiometry(reference: libsbml.SpeciesReference) -> sympy.Expr:
    if reference.isSetStoichiometryMath():
        return _formula(reference.getStoichiometryMath())
    count = reference.getStoichiometry()
    return sympy.S.One if math.isnan(count) else sympy.Rational(repr(count))


def _initial_values(model: libsbml.Model) -> Definitions:
    """The value at the start of each compartment, parameter and species. NaN stands for none."""
    values = {
        x.getId(): x.getSize() if x.isSetSize() else 1.0 for x in model.getListOfCompartments()
    }
    values |= {x.getId(): x.getValue() if x.isSetValue() else math.nan for x in model.parameters}
    initial = {symbol(name): sympy.Float(value) for name, value in values.items()}
    for reaction in model.getListOfReactions():
        named = [x for _, x in _references(reaction) if x.isSetId()]
        initial |= {symbol(x.getId()): _stoichiometry(x) for x in named}
    for species in model.getListOfSpecies():
        size = symbol(species.getCompartment())
        value = sympy.nan
        if species.isSetInitialAmount():
            value = sympy.Float(species.getInitialAmount()) / size ** int(
                _is_concentration(species)
            )
        elif species.isSetInitialConcentration():
            value = sympy.Float(species.getInitialConcentration())
            value *= size ** int(not _is_concentration(species))
        initial[symbol(species.getId())] = value
    assignments = [x for x in model.getListOfInitialAssignments() if x.isSetMath()]
    return initial | {symbol(x.getSymbol()): _formula(x) for x in assignments}


def _species_rates(model: libsbml.Model, rules: Definitions) -> Definitions:
    """The rate at which the reactions change each species."""
    terms: dict[str, list[sympy.Expr]] = {x.getId(): [] for x in model.getListOfSpecies()}
    for reaction in model.getListOfReactions():
        for sign, reference in _references(reaction):
            count = symbol(reference.getId()) if reference.isSetId() else _stoichiometry(reference)
            terms[reference.getSpecies()].append(sign * count * rules[symbol(reaction.getId())])
    rates = {}
    for species in model.getListOfSpecies():
        conversion = species.getConversionFactor() or model.getConversionFactor()
        factor = symbol(conversion) if conversion else sympy.S.One
        if _is_concentration(species):
            factor /= symbol(species.getCompartment())
        if species.getBoundaryCondition() or species.getConstant():
            factor = sympy.S.Zero
        # The factor goes into each term, since a kinetic law often holds the compartment's size.
        rates[symbol(species.getId())] = sympy.Add(*(factor * x for x in terms[species.getId()]))
    return rates


def _event(event: libsbml.Event, rules: Definitions) -> Event:
    name = f"the event {event.getId()}"
    if event.isSetDelay() and not _formula(event.getDelay()).is_zero:
        raise unsupported(f"the delay of {name}")
    if event.isSetPriority():
        raise unsupported(f"the priority of {name}")
    trigger = _formula(event.getTrigger()).xreplace(rules)
    assignments = {symbol(x.getVariable()): _formula(x) for x in event.getListOfEventAssignments()}
    assignments = {name: x.xreplace(rules) for name, x in assignments.items()}
    return Event(trigger, assignments, at_start=not event.getTrigger().getInitialValue())
