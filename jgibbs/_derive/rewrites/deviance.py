"""A deviance is added up from the program's own terms, and so gains from the rewrites that shorten those.

They keep each site's total. Earlier rewrites may not, so the terms must still be as the front end gave them.
"""

from dataclasses import replace

from jgibbs._derive.parts import Quantity
from jgibbs._derive.program import Program


def with_deviance_from_terms(program: Program) -> Program:
    quantities = tuple(_from_terms(program, quantity) for quantity in program.quantities)
    if quantities == program.quantities:
        return program
    return replace(program, quantities=quantities).with_terms(program.terms)


def _from_terms(program: Program, quantity: Quantity) -> Quantity:
    sites = tuple(dict.fromkeys(site for site, _, _ in quantity.outlines))
    is_whole = tuple(term.outline for term in program.terms if term.site in sites) == quantity.outlines
    return Quantity(quantity.name, None, sites=sites) if sites and is_whole else quantity
