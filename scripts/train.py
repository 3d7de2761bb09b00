"""Fit a config through the Python API. Copy this file to start an experiment of your own."""

import argparse
import sys
from pathlib import Path

import torchpart as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("config", type=Path)
parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
parser.add_argument("--out", type=Path, help="default: runs/ and the config's name")
parser.add_argument("--force", action="store_true")
arguments = parser.parse_args()

try:
    config = tp.read_config(arguments.config, arguments.set)
    out = arguments.out or Path("runs", arguments.config.stem)
    fit = tp.fit(config.model, config.data, out=out, force=arguments.force, **config.inference)
except tp.InputError as error:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(2)
print(fit.summary())
