name: Compare speed

on: pull_request

permissions:
  contents: read

jobs:
  continuous:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install asv virtualenv
      - name: Fail if a hot path is 1.5 times slower than on the base
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        run: |
          git branch --force main origin/main
          asv machine --yes
          asv continuous --factor 1.5 --bench '^quick' --show-stderr "$BASE" HEAD
