"""Share out the summands and the parameters among the stages."""

from collections.abc import Mapping, Sequence
from typing import Any

from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import listing, names
from pymc_lossbayes.problem.parameters import Parameter
from pymc_lossbayes.problem.summand import Summand


def stage_names(stages: Any, terms: list[str]) -> list[list[str]]:
    """The terms of each stage."""
    if stages is None:
        return [terms]
    chosen = names("stages", stages, terms, "term")
    if missing := [name for name in terms if name not in chosen]:
        raise ValueError(
            f"stages leaves out the term {listing(map(repr, missing))}. Name every term, in order."
        )
    return [[name] for name in chosen]


def assign(
    groups: Sequence[Sequence[Summand]],
    parameters: Sequence[Parameter],
    priors: Mapping[Variable, Summand],
    penalties: Sequence[Summand],
) -> list[tuple[list[Summand], list[Parameter]]]:
    """Each stage's summands, and those of their parameters that no earlier stage has fixed.

    A parameter brings its prior, and that brings its parents. A penalty joins the stage that fixes
    the last of its parameters.
    """
    left = {item.variable: item for item in parameters}
    plan: list[tuple[list[Summand], list[Parameter]]] = []
    for terms in groups:
        summands, own = [*terms, *(penalties if terms is groups[-1] else ())], []
        for summand in summands:
            for item in (left.pop(x.variable) for x in summand.reads if x.variable in left):
                own.append(item)
                summands += [priors[item.variable]] if priors else []
        if not own:
            which = " that an earlier stage has not fixed" if plan else ""
            raise ValueError(
                f"The loss of {listing(repr(x.name) for x in terms)} depends on no free "
                f"variable{which}, so there is nothing to minimise."
            )
        complete = [x for x in penalties if not any(item.variable in left for item in x.reads)]
        plan.append((summands + [x for x in complete if x not in summands], own))
        penalties = [x for x in penalties if x not in complete]
    if left:
        absent = listing(repr(item.original.name) for item in left.values())
        raise ValueError(
            f"No loss depends on {absent}, so nothing determines it. Remove it from the model. "
            "If it is a parameter of a prior, it counts only with prior_weight above 0."
        )
    return plan
