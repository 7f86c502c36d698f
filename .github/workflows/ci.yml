# Neither job has run on a hosted repository yet.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
    inputs:
      gpu:
        description: Also test on a self-hosted runner with the label gpu
        type: boolean
        default: false

permissions:
  contents: read

jobs:
  cpu:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  gpu:
    if: inputs.gpu
    runs-on: [self-hosted, gpu]
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: python3 -m venv --clear .venv && .venv/bin/pip install ".[cuda12,test]"
      - run: .venv/bin/discogpu doctor --backend cupy
      - run: .venv/bin/python -m pytest --backend cupy -m backend
