name: Benchmark history

on:
  push:
    branches: [main]

permissions:
  contents: write
  pages: write
  id-token: write

concurrency: benchmark-history

jobs:
  measure:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install ".[docs]" asv virtualenv
      - name: Fetch earlier results from their branch
        run: |
          if git rev-parse --verify --quiet origin/asv-results; then
            git worktree add -B asv-results .asv/results origin/asv-results
          else
            git worktree add --orphan -b asv-results .asv/results
          fi
      - name: Measure this commit
        run: |
          asv machine --yes --machine github --os Linux --arch x86_64 --cpu "hosted runner" --num_cpu "$(nproc)" --ram 16GB
          asv run --machine github --show-stderr 'HEAD^!'
      - name: Keep the results
        working-directory: .asv/results
        run: |
          git add .
          git -c user.name=github-actions -c user.email=41898282+github-actions[bot]@users.noreply.github.com \
            commit -m "Measure $GITHUB_SHA"
          git push origin asv-results
      - name: Build the docs, with the benchmarks under /asv
        run: |
          mkdocs build --strict
          asv publish --html-dir site/asv
      - uses: actions/upload-pages-artifact@v3
        with:
          path: site
      - id: deploy
        uses: actions/deploy-pages@v4
