name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    # Debian 12 and root, for the packages that .ci/run installs. The init reaps SLURM's orphans.
    container:
      image: python:3.11-bookworm
      options: --init
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # one test installs from this clone's git URL
      - run: git config --global --add safe.directory '*'
      - run: .ci/run
