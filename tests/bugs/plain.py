"""Small random models, and an interpreter that takes them one element at a time. It shares no code with jgibbs."""

import math
import re

import numpy as np
from scipy import special, stats

FUNCTIONS = {
    "sum": np.sum,
    "mean": np.mean,
    "prod": np.prod,
    "max": lambda *parts: max(np.max(part) for part in parts),
    "inprod": np.dot,
    "tanh": np.tanh,
    "exp": np.exp,
    "ilogit": special.expit,
    "step": lambda x: float(x >= 0),
    "ifelse": lambda test, yes, no: yes if test else no,
    "c": lambda *parts: np.array(parts),
    "dnorm": lambda mean, precision: stats.norm(mean, precision**-0.5),
    "dlnorm": lambda mean, precision: stats.lognorm(precision**-0.5, scale=math.exp(mean)),
    "dgamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "dbin": lambda p, n: stats.binom(n, p),
    "dpois": stats.poisson,
    "dcat": lambda weights: stats.rv_discrete(values=(np.arange(1, len(weights) + 1), weights / np.sum(weights))),
}
LAWS = ["dnorm({}, exp(tanh({})))", "dlnorm(tanh({}), 4)", "dgamma(2, exp(tanh({})))", "dbin(ilogit(tanh({})), 3)"]
LAWS += ["dpois(exp(tanh({})))", "dnorm({}, 2)"]


class Array:
    """It counts from 1, and its ranges include both ends."""

    def __init__(self, shape, element):
        self.shape, self.element = shape, element

    def __getitem__(self, indices):
        indices = indices if isinstance(indices, tuple) else (indices,)
        for axis, index in enumerate(indices):
            if isinstance(index, slice):
                places = range(int(index.start or 1), int(index.stop or self.shape[axis]) + 1)
                return np.array([self[(*indices[:axis], i, *indices[axis + 1 :])] for i in places])
        assert all(1 <= i <= length for i, length in zip(indices, self.shape, strict=True))
        return self.element(tuple(map(int, indices)))


class RandomModel:
    """`relations` are (loops, name, indices, arrow, right side). Every array has N rows, and perhaps T columns."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        n, t = int(self.random.integers(2, 7)), int(self.random.integers(3, 8))
        self.data = {"N": n, "T": t, "g": self.random.integers(1, n + 1, n), "x": self.random.normal(size=n)}
        self.data |= {"w": self.random.normal(size=(n, t)), "last": self.random.integers(1, t + 1, n)}
        self.shapes, self.ragged, self.labels = {"x": (n,), "w": (n, t)}, set(), []
        self.relations = [([], "s", [], "~", "dnorm(0, 1)")]
        for number in range(self.random.integers(2, 6)):
            self.pick([self.vector, self.label, self.table, self.series, self.series])(f"v{number}")
        self.shapes["s"] = ()

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def atom(self, has_column, is_ragged=False):
        name = self.pick(list(self.shapes))
        row = self.pick(["i", "i", "g[i]", "N + 1 - i", "2", *(f"{label}[i]" for label in self.labels)])
        if name in self.ragged:
            return self.pick([f"{name}[{row}, 1]", f"mean({name}[i, 1:last[i]])", *[f"{name}[i, t]"] * 3 * is_ragged])
        if len(self.shapes[name]) == 1:
            return self.pick([f"{name}[{row}]", f"{name}[{row}]", f"sum({name}[1:i])", f"mean({name}[])", "s"])
        options = [f"{name}[{row}, T]", f"inprod({name}[{row}, ], w[i, ])", f"max({name}[i, last[i]:T], 0)"]
        return self.pick(options + [f"{name}[{row}, t]", f"{name}[i, t]", f"sum({name}[i, 1:t])"] * 2 * has_column)

    def expression(self, *where):
        form = self.pick(
            [
                "{}",
                "{} + {}",
                "{} * {} - 0.5",
                "-{} ^ 2 / 9",
                "ifelse({} > 0.3, {}, 1)",
                "step({}) * {}",
                "tanh({}) ^ (g[i] - 1)",
            ]
        )
        return form.format(
            *(f"tanh({x})" if self.random.random() < 0.3 else x for x in (self.atom(*where), self.atom(*where)))
        )

    def right_side(self, *where):
        if self.random.random() < 0.35:
            return "<-", self.expression(*where)
        return "~", self.pick(LAWS).format(self.expression(*where), self.expression(*where))

    def vector(self, name):
        for ends in self.pick([[("1", "N")], [("1", "1"), ("2", "N")]]):
            self.relations.append(([("i", *ends)], name, ["i"], *self.right_side(False)))
        self.shapes[name] = (self.data["N"],)

    def label(self, name):
        self.relations.append(([("i", "1", "N")], name, ["i"], "~", f"dcat(c(1, exp(tanh({self.atom(False)}))))"))
        self.labels.append(name)
        self.shapes[name] = (self.data["N"],)

    def table(self, name):
        is_ragged = self.random.random() < 0.4
        loops = [("i", "1", "N"), ("t", "1", "last[i]" if is_ragged else "T")]
        loops = loops if is_ragged else self.pick([loops, loops[::-1]])
        self.relations.append((loops, name, ["i", "t"], *self.right_side(True, is_ragged)))
        self.shapes[name] = self.data["N"], self.data["last"].max() if is_ragged else self.data["T"]
        self.ragged |= {name} if is_ragged else set()

    def series(self, name):
        """A recursion, forward or backward, which may pass through a second variable."""
        is_backward, lags, rows = self.random.random() < 0.2, self.pick([1, 1, 2]), ("i", "1", "N")
        is_ragged = not is_backward and lags == 1 and self.random.random() < 0.4
        first = ("t", f"(T - {lags - 1})", "T") if is_backward else ("t", "1", str(lags))
        later = [
            rows,
            ("t", "1", f"(T - {lags})") if is_backward else ("t", str(lags + 1), "last[i]" if is_ragged else "T"),
        ]
        sign = "+" if is_backward else "-"
        pasts = [f"{name}[i, t {sign} 1]", f"{name}[i, t {sign} {lags}] / 2 - {name}[i, t {sign} 1] / 3"]
        if not is_backward:
            pasts += [f"mean({name}[i, 1:(t - 1)])", *[f"{name}[g[i], t - 1]"] * (not is_ragged)]
        past, kind = self.pick(pasts), self.pick(["random", "computed", "computed", "innovation", "by way of"])
        self.relations.append(([rows, first], name, ["i", "t"], *self.right_side(True)))
        if kind == "random":
            self.relations.append((later, name, ["i", "t"], "~", self.pick(LAWS).format(past, "s")))
        else:
            arrow, other = {"innovation": ("~", "dnorm(s, 2)"), "by way of": ("<-", f"tanh({past})")}.get(
                kind, ("<-", self.expression(True))
            )
            self.relations += [(later, f"{name}b", ["i", "t"], arrow, other)]
            self.relations += [(later, name, ["i", "t"], "<-", f"{past} + {name}b[i, t]")]
        self.shapes[name] = self.data["N"], self.data["last"].max() if is_ragged else self.data["T"]
        self.ragged |= {name} if is_ragged else set()

    @property
    def text(self):
        lines = []
        for place in np.random.default_rng(0).permutation(len(self.relations)):
            loops, name, indices, arrow, right = self.relations[place]
            opening = "".join(f"for ({counter} in {first}:{last}) {{ " for counter, first, last in loops)
            target = f"{name}[{', '.join(indices)}]" if indices else name
            lines.append(f"{opening}{target} {arrow} {right}" + " }" * len(loops))
        return "model {\n" + "\n".join(lines) + "\n}"


class Interpreter:
    """It draws every stochastic element once. `values` and `log_densities` go by (name, index)."""

    def __init__(self, model):
        self.random, self.definitions, self.values, self.log_densities = model.random, {}, {}, {}
        self.names = dict(FUNCTIONS)
        for name, x in model.data.items():
            self.names[name] = Array(x.shape, lambda index, x=x: x[tuple(np.subtract(index, 1))]) if np.ndim(x) else x
        for loops, name, indices, arrow, right in model.relations:
            for counters in self.turns(loops, {}):
                self.definitions[name, tuple(counters[index] for index in indices)] = arrow, right, counters
        self.shapes = {}
        for name, index in self.definitions:
            self.shapes[name] = tuple(map(max, index, self.shapes.get(name, index)))
            self.names[name] = Array(self.shapes[name], lambda index, name=name: self.value(name, index))
        self.names["s"] = self.value("s", ())
        for key in self.definitions:
            self.value(*key)

    def evaluate(self, text, counters):
        python = re.sub(r"(\[|, )\]", r"\1:]", text).replace("^", "**")
        return eval(python, self.names | counters)

    def turns(self, loops, counters):
        if not loops:
            yield counters
            return
        (counter, first, last), *inner = loops
        for value in range(self.evaluate(first, counters), self.evaluate(last, counters) + 1):
            yield from self.turns(inner, counters | {counter: value})

    def value(self, name, index):
        if (name, index) not in self.values:
            arrow, right, counters = self.definitions[name, index]
            found = self.evaluate(right, counters)
            if arrow == "~":
                law, found = found, found.rvs(random_state=self.random)
                self.log_densities[name, index] = (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(found)
            self.values[name, index] = float(found)
        return self.values[name, index]

    def array(self, name, of):
        found = np.full(self.shapes[name], np.nan)
        for (own, index), value in of.items():
            if own == name:
                found[tuple(i - 1 for i in index)] = value
        return found
