"""What `jgibbs fit` and `jgibbs bugs` share: sampling with the options given, and showing the outcome."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jgibbs as jg
from jgibbs._cli.options import SAMPLING
from jgibbs._cli.terminal import say, show_table, show_verdict, unescaped
from jgibbs._languages.bugs.source import BugsError
from jgibbs._workflow.stopping import DO_NOT_RELY, NOT_CONVERGED

SETTINGS = (*SAMPLING, "keep", "checkpoint")


class Fit:
    """`in_our_words` rewrites a message that was meant for Python's users."""

    def __init__(self, build: Callable[[], Any], options: Namespace, in_our_words: Callable[[str], str]) -> None:
        self._in_our_words, self._remedy = in_our_words, ""
        with warnings.catch_warnings():
            warnings.showwarning = self._show_warning
            warnings.filterwarnings("always", NOT_CONVERGED)
            try:
                self.model = build()
                settings = {name: x for name in SETTINGS if (x := getattr(options, name)) is not None}
                self.idata = jg.sample(options.seed, self.model, **settings)
            except BugsError:
                raise
            except (TypeError, ValueError, MemoryError) as error:
                raise ValueError(in_our_words(str(error))) from error
        self.table, self.attrs = jg.summary(self.idata), self.idata["posterior"].attrs
        if "pilot chains" in self.attrs["starts"] or "replaced" in self.attrs["starts"]:
            say(f"Starts: {self.attrs['starts']}.")

    def _show_warning(self, message: object, *_: Any, **__: Any) -> None:
        """That the chains have not converged is for the verdict to say, after the table."""
        if str(message).startswith(NOT_CONVERGED):
            self._remedy += self._in_our_words(str(message).partition(DO_NOT_RELY)[2])
        else:
            say(f"Warning: {self._in_our_words(str(message))}")

    def show(self) -> int:
        """It returns the exit status."""
        table, attrs = self.table.rename(index=unescaped), self.attrs
        show_table(table.drop(columns=["rhat_upper", "split_rhat"]))
        if "dic" in attrs:
            print(
                f"\nDIC {attrs['dic']:.1f}: the mean deviance, and pD = {attrs['pd']:.1f}, which is half its variance."
            )
        run = f"{attrs['chains']:,} chains of {attrs['sweeps']:,} sweeps"
        return show_verdict(table, attrs["converged"], run, attrs["max_rhat"], self._remedy)
