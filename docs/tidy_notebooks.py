"""Remove progress bars and timestamps from notebooks that have been run."""

import sys

import nbformat


def is_progress(output):
    return output.get("name") == "stderr" and ("\r" in output.text or "Tqdm" in output.text)


for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress(output)]
    nbformat.write(notebook, path)
