"""The PEtab loader, against closed forms and against the published values of the benchmarks."""

import jax
import libsbml
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import dajax as dj
from validation.petab.problem import load

# The log-likelihoods at the nominal values, from the tests of AMICI.
PUBLISHED = {
    "Bachmann_MSB2011": 418.405733,
    "Boehm_JProteomeRes2014": -138.221997,
    "Borghans_BiophysChem1997": 83.323719,
    "Brannmark_JBC2010": -141.889114,
    "Bruno_JExpBot2016": 46.688177,
    "Crauste_CellSystems2017": -190.965219,
    "Elowitz_Nature2000": 63.202800,
    "Fujita_SciSignal2010": 53.083777,
    "Sneyd_PNAS2002": 319.791778,
    "Weber_BMC2015": -296.201792,
    "Zheng_PNAS2012": 278.333533,
}
# The library `petab` calls pandas in ways that are deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:petab")
CHEAPEST = ("Bruno_JExpBot2016", "Sneyd_PNAS2002")


def at_nominal(problem):
    return dj.log_likelihood(problem.model, problem.nominal, problem.experiments)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.contract if x in CHEAPEST else pytest.mark.slow)
        for x in PUBLISHED
    ],
)
def test_the_published_log_likelihoods(data, name):
    problem = load(data(f"petab/{name}/{name}.yaml"))
    assert at_nominal(problem) == pytest.approx(PUBLISHED[name], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Boehm_JProteomeRes2014", "Bruno_JExpBot2016", "Weber_BMC2015"])
def test_the_published_simulations(data, name):
    model, experiments, nominal, tables = load(data(f"petab/{name}/{name}.yaml"))
    table = pd.read_csv(data(f"petab/{name}/simulatedData_{name}.tsv"), sep="\t")
    found = np.full(len(table), np.nan)
    for run, experiment in zip(tables.runs, experiments, strict=True):
        args = model.args | experiment.args
        start = np.append(experiment.start(args), nominal)
        states = dj.flow(model.dynamics, start, 0.0, run.times, 0, args).constant

        def predict(t, x, row, args=args):
            return model.sensor.h(t, x[: -len(nominal)], args, row, v=model.sensor.noise.mean)

        values = np.asarray(jax.vmap(predict)(run.times, states, experiment.observations.context))
        found[run.lines[run.lines >= 0]] = values[run.lines >= 0]
    np.testing.assert_allclose(found, table["simulation"], rtol=1e-4, atol=1e-8)


def create(parent, kind, math=None, **attributes):
    element = getattr(parent, f"create{kind}")()
    for name, value in attributes.items():
        assert getattr(element, f"set{name}")(value) == libsbml.LIBSBML_OPERATION_SUCCESS
    if math:
        element.setMath(libsbml.parseL3Formula(math))
    return element


def conversion():
    """The concentration A turns into twice the amount B, in a cell of size 2. E is an enzyme."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    create(model, "FunctionDefinition", "lambda(a, b, a * b)", Id="times")
    create(model, "Compartment", Id="cell", Size=2.0, Constant=True)
    for name, given in [
        ("A", {"InitialAmount": 6.0}),
        ("B", {"InitialConcentration": 0.5, "HasOnlySubstanceUnits": True}),
        ("E", {"BoundaryCondition": True}),
    ]:
        plain = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        create(model, "Species", Id=name, Compartment="cell", **plain | given)
    for name, value in {"k": 9.0, "lambda_": 0.25, "total": 0.0}.items():
        create(model, "Parameter", Id=name, Value=value, Constant=name != "total")
    create(model, "InitialAssignment", "8 * lambda_", Symbol="E")
    create(model, "AssignmentRule", "cell * A + B / 2", Variable="total")
    reaction = create(model, "Reaction", Id="forth", Reversible=False)
    for kind, name, count in [("Reactant", "A", 1), ("Reactant", "E", 1), ("Product", "B", 2)]:
        create(reaction, kind, Species=name, Stoichiometry=count, Constant=True)
    law = create(reaction, "KineticLaw", "cell * times(k, A) * E * lambda_")
    create(law, "LocalParameter", Id="lambda_", Value=0.5)  # so A decays at the rate k
    return document, model


def add_event(model, trigger, variable, value, at_start=False):
    event = create(model, "Event", UseValuesFromTriggerTime=True)
    create(event, "Trigger", trigger, InitialValue=not at_start, Persistent=True)
    create(event, "EventAssignment", value, Variable=variable)
    return event


def write(folder, document, conditions, observables, measurements):
    """Write a problem, with each row of the observables and the measurements in its own file."""
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    files = {"sbml_files": ["model.xml"]}
    kinds = {"condition": [conditions], "observable": observables, "measurement": measurements}
    for kind, tables in kinds.items():
        files[f"{kind}_files"] = [f"{kind}{i}.tsv" for i in range(len(tables))]
        for name, table in zip(files[f"{kind}_files"], tables, strict=True):
            rows = table if isinstance(table, list) else [table]
            pd.DataFrame(rows).to_csv(folder / name, sep="\t", index=False)
    columns = ["parameterId", "parameterScale", "nominalValue", "estimate"]
    rows = [("rate", "log10", 0.3, 1), ("gain", "lin", 1.5, 1), ("sd", "log", 0.2, 1)]
    table = pd.DataFrame([*rows, ("k", "lin", 0.1, 0)], columns=columns)
    table.assign(lowerBound=0.01, upperBound=10).to_csv(folder / "p.tsv", sep="\t", index=False)
    config = {"format_version": 1, "parameter_file": "p.tsv", "problems": [files]}
    (folder / "problem.yaml").write_text(yaml.safe_dump(config))
    return folder / "problem.yaml"


def observable(name, formula, noise, **more):
    return {"observableId": name, "observableFormula": formula, "noiseFormula": noise, **more}


def measurement(name, condition, time, value, **more):
    row = {"observableId": name, "simulationConditionId": condition}
    return row | {"time": time, "measurement": value, **more}


def test_conditions_placeholders_and_noises(tmp_path):
    conditions = [
        {"conditionId": "named", "k": "rate", "A": np.nan},
        {"conditionId": "plain", "k": np.nan, "A": 5.0},
    ]
    observables = [
        observable("a", "observableParameter1_a * A + time", "noiseParameter1_a"),
        observable("b", "B", "sd", observableTransformation="log10"),
        observable("c", "total", "0.1 * c", noiseDistribution="laplace"),
    ]
    measurements = [
        measurement("a", "named", 2.0, 4.0, observableParameters="gain", noiseParameters=0.5),
        measurement("a", "named", 2.0, 6.0, observableParameters=2.0, noiseParameters="sd"),
        measurement("c", "named", 1.0, 8.0),
        measurement("b", "plain", 3.0, 5.0),
    ]
    problem = load(write(tmp_path, conversion()[0], conditions, observables, measurements))
    a = 3 * np.exp(-0.3 * 2)
    b = 1 + 2 * 2 * 5 * (1 - np.exp(-0.1 * 3))
    expected = (
        stats.norm.logpdf([4, 6], [1.5 * a + 2, 2 * a + 2], [0.5, 0.2]).sum()
        + stats.laplace.logpdf(8, 6.5, 0.65)
        + stats.lognorm.logpdf(5, 0.2 * np.log(10), scale=b)
    )
    assert at_nominal(problem) == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(problem.nominal, [np.log10(0.3), 1.5, np.log(0.2)])


@pytest.mark.slow
def test_steady_states_before_and_after_a_run(tmp_path):
    document, model = conversion()
    create(model, "Parameter", Id="level", Value=0.0, Constant=False)
    create(model, "Parameter", Id="dose", Value=0.0, Constant=True)
    create(model, "RateRule", "dose - level", Variable="level")
    conditions = [
        {"conditionId": "before", "dose": "gain", "A": 1.0},
        {"conditionId": "after", "dose": 4.0, "A": 2.0},
    ]
    observables = [observable("y", "A + 10 * B + level", 1.0)]
    before = {"preequilibrationConditionId": "before"}
    measurements = [
        measurement("y", "after", 1.0, 60.0, **before),
        measurement("y", "after", np.inf, 133.0, **before),
        measurement("y", "before", np.inf, 52.0),
    ]
    problem = load(write(tmp_path, document, conditions, observables, measurements))
    a = 2 * np.exp(-0.1)
    errors = np.array([60 - (a + 10 * (5 + 4 * (2 - a)) + 4 - 2.5 / np.e), 133 - 134, 52 - 51.5])
    value, slopes = jax.value_and_grad(lambda p: at_nominal(problem._replace(nominal=p)))(
        problem.nominal
    )
    assert value == pytest.approx(stats.norm.logpdf(errors).sum(), abs=1e-6)
    np.testing.assert_allclose(slopes, [0, errors @ [1 / np.e, 0, 1], 0], atol=1e-6)


@pytest.mark.slow
def test_events_inputs_and_a_growing_compartment(tmp_path):
    document, model = conversion()
    for name in ("fed", "count", "other"):
        create(model, "Parameter", Id=name, Value=0.0, Constant=False)
    create(model, "RateRule", "piecewise(0, time < 0.5, 2)", Variable="fed")
    model.getCompartment("cell").setConstant(False)
    create(model, "RateRule", "1", Variable="cell")
    create(model, "Parameter", Id="when", Value=1.0, Constant=True)
    add_event(model, "time >= 0", "count", "count + 1", at_start=True)
    add_event(model, "time >= 1", "count", "count + 10")
    add_event(model, "time >= when", "other", "other + 100")
    add_event(model, "time > 2", "count", "count + 1000")
    add_event(model, "fed > 4", "other", "other + 10000")
    observables = [observable("y", "count + other + fed + A", 1.0)]
    times = np.arange(4.0)
    values = np.array([1, 112, 114, 11116]) + 6 / (2 + times)
    measurements = [measurement("y", "only", *row) for row in zip(times, values, strict=True)]
    conditions = [{"conditionId": "only", "k": 0.0}]
    problem = load(write(tmp_path, document, conditions, observables, measurements))
    assert at_nominal(problem) == pytest.approx(4 * stats.norm.logpdf(0), abs=1e-8)


def in_kinetic_law(formula):
    return lambda model: (
        model.getReaction(0).getKineticLaw().setMath(libsbml.parseL3Formula(formula))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: create(model, "AlgebraicRule", "A - B"), "algebraic rules"),
        (lambda model: create(add_event(model, "time > 1", "A", "0"), "Delay", "1"), "delay"),
        (lambda model: add_event(model, "time == 1", "A", "0"), "inequalities"),
        (in_kinetic_law("delay(A, 1)"), "function delay"),
        (in_kinetic_law("A * time"), "rates depend on the time"),
        (lambda model: model.removeInitialAssignment("E"), "E has no value"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(tmp_path, change, message):
    document, model = conversion()
    change(model)
    rows = [measurement("y", "only", 1.0, 1.0, preequilibrationConditionId="only")]
    path = write(tmp_path, document, [{"conditionId": "only"}], [observable("y", "A", 1)], rows)
    with pytest.raises(dj.InputError, match=message):
        load(path)
