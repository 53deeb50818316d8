"""Renew the notebooks' outputs from the two demos: python notebooks/refresh.py [NOTEBOOK ...]"""

import base64
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

HERE = Path(__file__).resolve().parent
_DEMOS = ("demo", "demo-chains")
_COLOURS = 96  # of a picture


def refresh(file: Path) -> None:
    """In an empty folder beside the demos, so that what a notebook launches starts anew."""
    notebook = nbformat.read(file, 4)
    with tempfile.TemporaryDirectory(dir=HERE.parent) as folder:
        shutil.copy(HERE / "given.py", folder)
        NotebookClient(notebook, record_timing=False).execute(cwd=folder)
        for cell in notebook.cells:
            cell.metadata = {}
            if cell.cell_type == "code":
                cell.outputs = [_cleaned(output, folder) for output in _joined(cell.outputs)]
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    nbformat.write(notebook, file)
    print(f"{file.name}: {file.stat().st_size / 1000:.0f} KB")


def _joined(outputs: list) -> list:
    """Printed text arrives in pieces that differ from run to run."""
    joined = []
    for output in outputs:
        if output.get("name") == "stderr":
            sys.exit(f"A cell warned, so its notebook is left as it was:\n{output.text}")
        if joined and output.output_type == joined[-1].output_type == "stream":
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def _cleaned(output: nbformat.NotebookNode, folder: str) -> nbformat.NotebookNode:
    if output.output_type == "stream":
        output.text = _portable(output.text, folder)
    elif picture := output.data.get("image/png"):
        output.data, output.metadata = {"image/png": _lighter(picture)}, {}
    else:
        output.data = {kind: _portable(text, folder) for kind, text in output.data.items()}
    return output


def _portable(text: str, folder: str) -> str:
    """With relative paths, and dask's usual port in place of the one that was free."""
    text = text.replace(folder + os.sep, "").replace(str(HERE.parent), "..")
    return re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1:8787", text)


def _lighter(picture: str) -> str:
    image, buffer = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB"), io.BytesIO()
    image = image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    image.save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


if __name__ == "__main__":
    if not all((HERE.parent / demo / "run.json").exists() for demo in _DEMOS):
        sys.exit(f"In {HERE.parent}, first run `backtest demo` and `backtest demo --chains`.")
    os.environ.pop("BACKTEST_RUN", None)
    for notebook in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
        refresh(notebook)
