name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm # .ci/run installs Debian's packages, as root
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  other-platforms:
    strategy:
      fail-fast: false
      matrix:
        script: [windows, platforms]
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/${{ matrix.script }}
