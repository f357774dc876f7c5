import argparse
from importlib import import_module

SOURCES = ["ghrs", "gsl", "gelman_rubin", "suess_trumbo", "davison"]

parser = argparse.ArgumentParser(description="Redo the papers' analyses. Pictures go to the folder output.")
parser.add_argument("sources", nargs="*", help=f"any of {SOURCES}; by default, all")
sources = parser.parse_args().sources or SOURCES
if unknown := set(sources) - set(SOURCES):
    parser.error(f"{sorted(unknown)} is not among {SOURCES}")
for source in sources:
    script = import_module(f"experiments.papers.{source}")
    print(f"\n=== {script.__doc__}")
    script.main()
