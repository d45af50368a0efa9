# conda env create -f environment.yml && conda activate nsmc
# Conda supplies Python, and pip the same packages, at the same versions, as make puts in .venv.
name: nsmc
channels:
  - conda-forge
dependencies:
  - python=3.11  # one version: Binder reads no range, and Intel Macs have no wheels for 3.14
  - pip
  - pip:
      - --constraint constraints.txt
      - jupyterlab
      - numpy
      - scipy
      - matplotlib
      - seaborn>=0.13
      - papermill
      - nbval
      - --editable .[dev]
