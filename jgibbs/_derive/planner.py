"""Building the sweep: the joint steps, an update for every other site, and the further moves that help those mix."""

from collections.abc import Iterator

from jgibbs._core.kernel import Block, Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import are_normal_effects
from jgibbs._derive.choices import Choice
from jgibbs._derive.joint import Joint, joint_steps
from jgibbs._derive.updates import collapsing, counts, gradient, interweaving, normal, slicing, strata, tabulating
from jgibbs._derive.updates.tools.blocks import Tables, described

_LARGEST_SLICED_TWICE = 4


class Sweep:
    """`updates` has a kernel for each choice that no other's kernel serves, and `moves` follow them.

    Before all those come the `openings`, which sum out hidden states and then draw them, so that those need no start.
    `spare` has the exact draws that a joint step has made needless. They are never run, but still give densities.
    """

    def __init__(self, blankets: list[Blanket], choices: list[Choice], tables: Tables) -> None:
        joints = joint_steps(choices)
        moved = [choice for joint in joints for choice in joint.moved]
        served = moved + [choice for joint in joints for choice in joint.effects]
        served += [choice for joint in joints for choice, way in joint.hidden.items() if way is not strata]
        choices = [choice for choice in choices if choice not in served]
        self._choices, self._tables = choices, tables
        self.spare: list[Block] = [block for choice in moved if choice.exact for block in self._update(choice).blocks]
        self._unserved, self._collapses = list(choices), dict[Choice, Kernel]()
        self.unstarted: list[Block] = []  # the draws of states that nothing reads before
        self.openings = [self._joint_step(blankets, joint) for joint in joints if joint.hidden]
        self.moves = [self._joint_step(blankets, joint) for joint in joints if not joint.hidden]
        self.moves += [tabulating.build(c.blanket) for c in choices if not c.exact and tabulating.applies(c.blanket)]
        for effects in filter(are_normal_effects, blankets):
            if any(effects.site.name in choice.blanket.names for choice in choices):
                self._help(effects)
        self.updates = [(c, self._collapses.get(c) or self._update(c)) for c in choices if c in self._unserved]

    def _joint_step(self, blankets: list[Blanket], joint: Joint) -> Kernel:
        sites = [b for b in blankets if any(b.site.name in choice.blanket.names for choice in joint.moved)]
        before: list[Block] = []
        redraws = []
        for choice, way in joint.hidden.items():
            *own_before, redraw = way.build(choice.blanket, self._tables).blocks
            before += own_before
            self.unstarted += [redraw] * (way is not strata)
            redraws.append((choice.blanket, redraw))
        redraws += [(choice.blanket, self._update(choice).blocks[0]) for choice in joint.effects]
        return Kernel((*before, *gradient.build(sites, redraws, self._tables, joint.reason).blocks))

    def _update(self, choice: Choice) -> Kernel:
        if choice.exact:
            return choice.exact.build(choice.blanket, self._tables)
        if choice.blanket.site.kind == "discrete":
            return counts.build(choice.blanket, self._tables)
        return slicing.build(choice.blanket, self._tables, choice.reason)

    def _help(self, effects: Blanket) -> None:
        """Sites that are drawn in one block with the effects need no help from each other."""
        own = next(choice for choice in self._choices if effects.site.name in choice.blanket.names)
        hypers = [choice for choice in self._choices if choice is not own]
        collapsible = [hyper for hyper in hypers if collapsing.applies(effects, hyper.blanket)]
        if steps := list(self._collapsed_steps(effects, collapsible)):
            if own.blanket.names == effects.names and own in self._unserved:
                self._collapses[own] = collapsing.build(effects, steps, is_extra=False)
            else:
                self.moves.append(collapsing.build(effects, steps, is_extra=True))
        for hyper in (hyper for hyper in hypers if hyper not in collapsible):
            sites = [Blanket(effects.structure, name) for name in hyper.blanket.names]
            moves = [interweaving.build(effects, site) for site in sites if _is_small(site)]
            self.moves += filter(None, moves)

    def _collapsed_steps(self, effects: Blanket, hypers: list[Choice]) -> Iterator[Kernel]:
        """Each takes the place of the hyperparameter's own update, unless it is a slice and that is exact."""
        for hyper in hypers:
            target = collapsing.target_without(effects, hyper.blanket)
            if hyper.exact is normal and hyper.blanket.is_unbounded:
                step, is_as_good = normal.build(hyper.blanket, self._tables, target), True
            elif _is_small(hyper.blanket):
                step, is_as_good = slicing.of_the_whole(hyper.blanket, target, hyper.reason), not hyper.exact
            else:
                continue
            if is_as_good and hyper in self._unserved and hyper not in self._collapses:
                self._unserved.remove(hyper)
                yield step
            else:
                yield described(step, is_extra=True, note="again, to help mixing")


def _is_small(blanket: Blanket) -> bool:
    return blanket.site.kind == "interval" and blanket.size <= _LARGEST_SLICED_TWICE
