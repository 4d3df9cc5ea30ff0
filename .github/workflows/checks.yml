name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: make ${{ matrix.targets }} (${{ matrix.python }})
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11"]
        targets: [lint compatible test, test-slow, docs, package lowest]
        include:
          - python: "3.13"
            targets: test
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the released commits are checked out and compared
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.targets }}
