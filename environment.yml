# conda env create -f environment.yml && conda activate nsmc
# Conda supplies Python, and pip the same packages, at the same versions, as make puts in .venv.
name: nsmc
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
