name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # the script installs Debian's chromium and plink2, as root
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
  versions:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.10", resolution: lowest-direct }
          - { os: ubuntu-latest, python: "3.13", resolution: highest }
          - { os: macos-latest, python: "3.12", resolution: highest }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: astral-sh/setup-uv@v5
        with:
          python-version: ${{ matrix.python }}
      - run: uv pip install --resolution ${{ matrix.resolution }} -e ".[test]"
      - if: runner.os == 'Linux'
        run: pytest
      - if: runner.os == 'macOS'
        run: pytest tests/cox tests/optim tests/solver tests/selection tests/model tests/metrics tests/test_options.py
