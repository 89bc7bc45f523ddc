"""Run every notebook. With --save, store the new outputs and figures in it."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--save", action="store_true")
save = parser.parse_args().save

os.environ.pop("MPLBACKEND", None)  # the kernel's own backend is the one that stores figures
for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, record_timing=False).execute(cwd=path.parent)
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name} ran")
