"""Check that the loss of each row of a sampled model does not depend on other rows."""

from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.compiler.graph.mixing import RowGraph
from pymc_lossbayes.engine.forms.coupling import find_coupling, report_coupling
from pymc_lossbayes.robust.posterior import Posterior
from pymc_lossbayes.terms.cox import CoxTerm
from pymc_lossbayes.weights import Units


def check_coupling(posterior: Posterior, units: Units) -> None:
    """Raise or warn if a row's loss depends on other units' rows, judged at the last draw."""
    point = {key: draws[-1] for key, draws in posterior.points.items()}
    found = []
    # The scores of a Cox term already count each row's part in the risk sets of others.
    for term in (x for x in posterior.terms if not isinstance(x.joint, CoxTerm)):
        graph = RowGraph(term.own_values(posterior.replacements), Interpreter(point), point)
        span = units.samples.get(term.name, slice(None))
        found += find_coupling(term.name, graph, [(term.observed, term.values)], units, span)
    report_coupling(found)
