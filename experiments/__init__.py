"""Each paper's main experiment, rerun. Try `python -m experiments.sahu`."""

import argparse
import warnings

import rainfield as rf


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that all experiments have."""
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # each one prints its verdicts
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--draws", type=int, help="a shorter run, to see that it works")
    return options


def run(draws: int | None, /, **usual: int) -> dict:
    """Arguments of `rainfield.fit`."""
    sizes = usual if draws is None else {"draws": draws, "tune": draws, "cores": 1}
    return {"random_seed": 1, "progressbar": False} | sizes
