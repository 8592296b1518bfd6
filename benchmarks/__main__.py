"""Run the benchmarks. Keep the machine otherwise idle."""

import argparse
import importlib

from benchmarks.harness import processor

MODULES = (
    "linear",
    "preconditioned",
    "races",
    "libraries",
    "real_systems",
    "scaling",
    "small",
    "regret",
    "recycling",
    "frameworks",
    "determinants",
    "nonlinear",
    "fitting",
    "cutest",
    "ranks",
    "startup",
    "gpu",
    "gpu_counts",
    "gpu_factor",
)
ON_REQUEST = ("variants",)


def main():
    modules = [importlib.import_module(f"benchmarks.{name}") for name in MODULES]
    sections = {section.__name__: section for module in modules for section in module.SECTIONS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    usual = [name for name in sections if name not in ON_REQUEST]
    parser.add_argument("sections", nargs="*", default=usual, help=f"any of {', '.join(sections)}")
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    versions = (f"{name} {importlib.import_module(name).__version__}" for name in ("numpy", "scipy", "pyamg"))
    print(f"{processor()}, {', '.join(versions)}")
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()
