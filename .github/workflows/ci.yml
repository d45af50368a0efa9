name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: Book, tests, notebooks and solutions
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make book
      - uses: actions/upload-artifact@v6
        with:
          name: book
          path: site
          if-no-files-found: error
      - name: Install Chromium for tests/project/test_browser.py, if the runner has none
        run: |
          command -v chromium chromium-browser google-chrome ||
            { sudo apt-get update -qq && sudo apt-get install -y -qq chromium; }
      - run: make test-all
        env:
          BUILT_BOOK: site

  recipes:
    name: Recipes for other tools
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: make recipes
