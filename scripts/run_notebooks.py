"""Run the notebooks that are named, or all, and store their outputs with small pictures."""

import base64
import io
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDEST = 900


def shrunk(encoded: str) -> str:
    picture, small = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    picture.thumbnail((WIDEST, 4 * WIDEST))
    picture.quantize(128, dither=Image.Dither.NONE).save(small, "png", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


for path in map(Path, sys.argv[1:] or sorted(Path("notebooks").glob("*.ipynb"))):
    notebook, began = nbformat.read(path, 4), time.perf_counter()
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Logs and warnings name the folders of the machine that ran them.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                data["image/png"] = shrunk(data["image/png"])
    nbformat.write(notebook, path)
    print(f"{path}: {time.perf_counter() - began:.0f} s, {path.stat().st_size / 1e3:.0f} kB")
