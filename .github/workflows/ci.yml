# Checked against GitHub's schema by the tests. It has not run on GitHub.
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
    timeout-minutes: 60
    # .ci/run needs Debian's packages, and root with mounts for its tests of the image and of Slurm.
    container:
      image: python:3.11-bookworm
      options: --privileged
      env:
        # An overlay cannot be mounted on the container's own.
        STORAGE_DRIVER: vfs
    steps:
      - uses: actions/checkout@v4
      - uses: actions/cache@v4
        with:
          path: data
          key: data-${{ hashFiles('tools/data/*.py') }}
      - run: .ci/run
  image:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag bayesbold .
      - run: docker run --rm bayesbold --demo /tmp/demo
