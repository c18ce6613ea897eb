# `make docs` builds the site into site/, and `mkdocs serve` shows it while you write.
site_name: voltvar
site_description: Safe Volt/VAR control of distribution feeders
dev_addr: 127.0.0.1:8000
strict: true
use_directory_urls: false # so that links also work when the pages are opened as files

theme:
  name: readthedocs # it brings its own fonts and scripts
  highlightjs: false # which it would load from another host
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences # code blocks within lists
  - toc:
      permalink: true

hooks: [scripts/like_github.py] # GitHub's anchors, so that a link works both there and here

nav:
  - Home: index.md
  - Tutorials:
      - For a distribution engineer: tutorial.md
      - For an RL researcher: research.md
  - How-to guides:
      - logs.md
      - settings.md
      - live.md
      - commissioning.md
      - watching.md
      - verifying.md
      - learning-live.md
      - export.md
      - comparing.md
      - sweeps.md
  - Explanation:
      - results.md
      - method.md
      - al-sac.md
      - utility.md
      - meters.md
      - steppers.md
      - large-feeders.md
      - log-calibration.md
      - speed.md
      - architecture.md
  - Reference:
      - commands.md
      - parameters.md
      - pipeline.md
      - inputs.md
      - opendss.md
      - history-files.md
      - history-series.md
      - log-files.md
      - points.md
      - settings-files.md
      - benchmark.md
      - formats.md
      - api.md
      - glossary.md
