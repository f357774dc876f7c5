"""Printing comparisons, and saving pictures."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jgibbs as jg


def compare(what: str, ours: Any, published: str = "none") -> None:
    figures = " ".join(f"{x:.4g}" for x in np.ravel(np.asarray(ours, float)))
    print(f"{what:52} {figures}" + f"\n{'  published':52} {published}" * (published != "none"))


def mean_and_interval(idata: Any, name: str) -> list[float]:
    return jg.summary(idata, name)[["2.5%", "mean", "97.5%"]].iloc[0].tolist()


@contextmanager
def picture(name: str, panels: int, rows: int = 1) -> Iterator[Any]:
    figure, axes = plt.subplots(rows, panels, figsize=(3.7 * panels, 2.8 * rows), layout="constrained")
    yield np.ravel(axes)
    Path("output").mkdir(exist_ok=True)
    figure.savefig(f"output/{name}.png", dpi=80)
    plt.close(figure)
    print(f"Saved output/{name}.png")
